package main

import (
	"encoding/xml"
	"math"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/keyaknet/keyaknet/internal/testkit/wan"
)

// This checks that the rows work, and nothing about their figures.
func TestRowsRun(t *testing.T) {
	for name, only := range map[string]string{
		"library":   "Lunar|lake|channel|Handshakes|one bulk|`mux`.*round trip|Heap|gRPC",
		"real link": "(Echo.*Reno|first answer).*own TCP",
	} {
		t.Run(name, func(t *testing.T) {
			opts := options{only: regexp.MustCompile(only), rounds: 1, length: time.Millisecond}
			if name == "real link" {
				wan.ForTest(t, wan.Link{})
			}
			var out strings.Builder
			if err := run(t.Context(), &out, opts); err != nil {
				t.Fatal(err)
			}
			rows := 0 // which kernels have one depends on the CPU
			for range selected(opts.only) {
				rows++
			}
			report := out.String()
			ran := strings.Count(report, "×**") + strings.Count(report, wan.ErrNoCongestion.Error())
			if ran != rows || strings.Contains(report, "NaN") || strings.Contains(report, "Inf") {
				t.Errorf("the report is:\n%s", report)
			}
		})
	}
}

func TestReport(t *testing.T) {
	figures := func(list ...float64) contender {
		return func(*env) (trial, error) {
			return func(time.Duration) (next float64, _ error) {
				next, list = list[0], list[1:]
				return next, nil
			}, nil
		}
	}
	missing := func(*env) (trial, error) {
		_, err := new(lab).output("no-such-peer")
		return nil, err
	}
	for want, r := range map[string]row{
		"| 3,000 MB/s |  | 1,000 MB/s | **3.00×** (2.50–3.50) |\n": {
			unit: megabytesPerSecond, ours: figures(1, 2000, 4000, 3000), theirs: figures(1, 1000, 1000, 1000)},
		// After three rounds the medians are equal, and the median ratio is 1.5.
		"| 30.0 MB/s |  | 20.0 MB/s | **1.50×** (1.50–1.50) |\n": {
			unit: megabytesPerSecond, ours: figures(1, 15, 30, 20, 30, 30), theirs: figures(1, 10, 20, 40, 20, 20)},
		"| |  | | too noisy for a figure (1.00–9.00 in 12 rounds) |\n": {
			ours: figures(1, 1, 9, 1, 9, 1, 9, 1, 9, 1, 9, 1, 9), theirs: figures(slices.Repeat([]float64{1}, 13)...)},
		"| 0 of 20 |  | 20 of 20 | **0.00×**": {unit: answers, ours: figures(0, 0, 0, 0), theirs: figures(20, 20, 20, 20)},
		"| 8.00 µs |  | 4.00 µs | **0.50×** (0.50–0.50) |\n": {
			unit: microseconds, ours: figures(1, 8, 8, 8), theirs: figures(1, 4, 4, 4)},
		"not run: no-such-peer is not installed": {ours: figures(), theirs: missing},
	} {
		res, err := r.measure(t.Context(), options{rounds: 3}, nil)
		if err != nil {
			t.Fatal(err)
		}
		var out strings.Builder
		if (&report{w: &out}).row("title", res); !strings.Contains(out.String(), want) {
			t.Errorf("got %s\nwant %s", &out, want)
		}
	}
}

func TestQuantile(t *testing.T) {
	for q, want := range map[float64]float64{0: 1, 0.5: 2.5, 0.9: 10, 1: 13} {
		if got := quantile([]float64{3, 13, 1, 2}, q); math.Abs(got-want) > 1e-6 {
			t.Errorf("quantile %v is %v, want %v", q, got, want)
		}
	}
}

func TestReceivedRate(t *testing.T) {
	if rate, err := receivedRate(`{"end":{"sum_sent":{"bits_per_second":9e9},"sum_received":{"bits_per_second":8e9}}}`); rate != 1000 || err != nil {
		t.Errorf("%v, %v", rate, err)
	}
	if _, err := receivedRate(`{"end":{},"error":"the server is busy"}`); err == nil || !strings.Contains(err.Error(), "busy") {
		t.Error(err)
	}
}

func TestTheChartShowsThePagesFigures(t *testing.T) {
	var drawn strings.Builder
	if err := printChart(&drawn, "../docs/performance.md"); err != nil {
		t.Fatal(err)
	}
	if err := xml.Unmarshal([]byte(drawn.String()), new(struct{})); err != nil {
		t.Error(err)
	}
	saved, err := os.ReadFile("../docs/speed.svg")
	if err != nil || strings.ReplaceAll(string(saved), "\r", "") != drawn.String() {
		t.Errorf("run: go run ./bench -chart docs/performance.md > docs/speed.svg (%v)", err)
	}
}

func TestAReportReplacesOnlyItsOwnRowsOfThePage(t *testing.T) {
	line := func(r row, figure string) string {
		return "| " + r.name + " | " + figure + " | " + r.peer + " | 1 | **1×** |\n"
	}
	rows := distantRows()
	page := "# Title\n\n## Results\n\nOld machine\n" + line(rows[0], "old") + line(rows[1], "old") + "| gone | 1 | p | 1 | |\n\n## Method\nText\n"
	got := withResults(page, "New machine\n"+line(rows[1], "new"))
	if !strings.HasPrefix(got, "# Title\n\n## Results\n\nNew machine\n\n### ") ||
		!strings.HasSuffix(got, "|---|\n"+line(rows[0], "old")+line(rows[1], "new")+"\n## Method\nText\n") {
		t.Errorf("the page became:\n%s", got)
	}
}

func TestFindRowKeepsToItsSection(t *testing.T) {
	const page = "\n## A\n| x | 1 ms | p | 2 ms | **2.00×** (1–3) |\n| y | | p | | not run: no |\n\n## B\n| y | 3 ms | p | 1 ms | **0.33×** (0–1) |\n"
	if got, err := findRow(page, "B", chartBar{row: "y", peer: "p"}); got != (printedRow{"3 ms", "1 ms", 0.33}) || err != nil {
		t.Errorf("%+v, %v", got, err)
	}
	if got, err := findRow(page, "A", chartBar{row: "y", peer: "p"}); err == nil {
		t.Errorf("a row that did not run gave %+v", got)
	}
}
