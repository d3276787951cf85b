package main

import (
	"fmt"
	"io"
	"os"
	"regexp"
	"runtime"
	"slices"

	"golang.org/x/text/language"
	"golang.org/x/text/message"

	"github.com/keyaknet/keyaknet/keyak"
)

// A report prints Markdown, a row at a time.
type report struct {
	w     io.Writer
	title string // of the table that is open
}

func (r *report) print(text string) { _, _ = io.WriteString(r.w, text) }

func (r *report) machine(opts options) {
	r.print(fmt.Sprintf("%s. Connections use %v on the %s kernel. Medians of %d rounds of %v, or of a third as many in slow rows.\n",
		describeMachine(), keyak.Fastest()[0], keyak.Fastest()[0].Kernel(), opts.rounds, opts.length))
}

func describeMachine() string {
	cpu := "an unnamed CPU"
	info, _ := os.ReadFile("/proc/cpuinfo") // only Linux has it
	if m := regexp.MustCompile(`model name\s*: (.*)`).FindSubmatch(info); m != nil {
		cpu = string(m[1])
	}
	return fmt.Sprintf("%d cores of %s, %s/%s, %s", runtime.NumCPU(), cpu, runtime.GOOS, runtime.GOARCH, runtime.Version())
}

func (r *report) row(title string, res result) {
	if r.title != title {
		r.title = title
		r.print("\n### " + title + "\n\n| What | keyaknet | Peer | Its figure | Ratio (range) |\n|---|--:|---|--:|---|\n")
	}
	if res.skipped != "" {
		r.print(fmt.Sprintf("| %s | | %s | | not run: %s |\n", res.name, res.peer, res.skipped))
		return
	}
	if len(res.peerRuns) == 0 {
		r.print(fmt.Sprintf("| %s | %s | %s | | left out of the profile |\n", res.name, res.unit.format(median(res.ourRuns)), res.peer))
		return
	}
	r.print(fmt.Sprintf("| %s | %s | %s | %s | **%.2f×** (%.2f–%.2f) |\n", res.name, res.unit.format(median(res.ourRuns)),
		res.peer, res.unit.format(median(res.peerRuns)), median(res.ratios), slices.Min(res.ratios), slices.Max(res.ratios)))
}

func (u unit) format(figure float64) string {
	if figure < 10 {
		return fmt.Sprintf("%.2f %s", figure, u.name)
	}
	if figure < 100 {
		return fmt.Sprintf("%.1f %s", figure, u.name)
	}
	return message.NewPrinter(language.English).Sprintf("%.0f %s", figure, u.name)
}
