package main

import (
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

// The pages are written here, not by cobra's doc package, which reads help texts as
// Markdown and so loses the *, [ and ] of rules and forwards.

func manualCommand() *cobra.Command {
	return &cobra.Command{
		Use: "manual DIR", Short: "Write a manual page for each command",
		Long: `Write a manual page for each command into DIR, in place of any that is there. The
pages are dated by SOURCE_DATE_EPOCH, if that is set.`,
		Example: "  keyak-tunnel manual ~/.local/share/man/man1",
		Args:    oneArg("DIR"),
		RunE: func(cmd *cobra.Command, args []string) error {
			date := time.Now()
			if epoch, err := strconv.ParseInt(os.Getenv("SOURCE_DATE_EPOCH"), 10, 64); err == nil {
				date = time.Unix(epoch, 0).UTC()
			}
			if err := os.MkdirAll(args[0], 0o755); err != nil {
				return err
			}
			for _, c := range append(subcommands(cmd.Root()), cmd.Root()) {
				if err := os.WriteFile(filepath.Join(args[0], pageName(c)+".1"), manualPage(c, date), 0o644); err != nil {
					return err
				}
			}
			return nil
		},
	}
}

func subcommands(cmd *cobra.Command) (list []*cobra.Command) {
	for _, c := range cmd.Commands() {
		if c.IsAvailableCommand() {
			list = append(list, c)
		}
	}
	return list
}

func pageName(cmd *cobra.Command) string { return strings.ReplaceAll(cmd.CommandPath(), " ", "-") }

// A roff is the source of a page.
type roff struct{ strings.Builder }

var roffEscapes = strings.NewReplacer(`\`, `\e`, "-", `\-`, "'", `\(aq`, "`", `\(ga`, "~", `\(ti`, "^", `\(ha`)

// request writes a line of markup, with its arguments as text.
func (r *roff) request(format string, args ...string) {
	for _, arg := range args {
		before, after, _ := strings.Cut(format, "%s")
		r.WriteString(before + roffEscapes.Replace(arg))
		format = after
	}
	r.WriteString(format + "\n")
}

// text writes lines that cannot be taken for markup.
func (r *roff) text(lines string) {
	for line := range strings.SplitSeq(lines, "\n") {
		r.request(`\&%s`, line)
	}
}

// paragraphs keeps the layout of those that have indented lines.
func (r *roff) paragraphs(text string) {
	for i, p := range strings.Split(strings.Trim(text, "\n"), "\n\n") {
		if i > 0 {
			r.request(".PP")
		}
		if strings.Contains(p, "\n  ") {
			r.lines(p)
		} else {
			r.text(p)
		}
	}
}

// lines begins each line anew, and indents the rest of one that is too long.
func (r *roff) lines(text string) {
	r.request(".in +6n")
	for line := range strings.SplitSeq(text, "\n") {
		r.request(".ti -6n")
		r.text(line)
	}
	r.request(".in")
}

func (r *roff) option(flag *pflag.Flag) {
	value, meaning := pflag.UnquoteUsage(flag)
	r.request(".TP")
	if flag.Shorthand != "" {
		r.request(`\fB%s\fR, \fB%s\fR \fI%s\fR`, "-"+flag.Shorthand, "--"+flag.Name, value)
	} else {
		r.request(`\fB%s\fR \fI%s\fR`, "--"+flag.Name, value)
	}
	if flag.DefValue != "" && flag.DefValue != "false" {
		meaning += " (default " + flag.DefValue + ")"
	}
	r.text(meaning)
}

func manualPage(cmd *cobra.Command, date time.Time) []byte {
	r, name := new(roff), pageName(cmd)
	r.request(`.TH %s 1 `+date.Format(time.DateOnly)+` "keyak\-tunnel %s"`, strings.ToUpper(name), version())
	r.request(".nh\n.ad l\n.SH NAME")
	r.request(`%s \- %s`, name, cmd.Short)
	r.request(".SH SYNOPSIS")
	if cmd.HasAvailableSubCommands() {
		r.text(cmd.CommandPath() + " COMMAND")
	} else {
		r.text(cmd.UseLine())
	}
	if cmd.Long != "" {
		r.request(".SH DESCRIPTION")
		r.paragraphs(cmd.Long)
	}
	if cmd.HasAvailableSubCommands() {
		r.request(".SH COMMANDS")
		for _, c := range subcommands(cmd) {
			r.request(".TP\n.B %s", c.Use)
			r.text(c.Short)
		}
	}
	if cmd.HasAvailableLocalFlags() {
		r.request(".SH OPTIONS")
		cmd.LocalFlags().VisitAll(r.option)
	}
	if cmd.Example != "" {
		r.request(".SH EXAMPLES")
		r.lines(cmd.Example)
	}
	r.request(`.SH "SEE ALSO"`)
	related := []*cobra.Command{cmd.Parent()}
	if !cmd.HasParent() {
		related = subcommands(cmd)
	}
	for _, c := range related {
		r.request(".BR %s (1),", pageName(c))
	}
	r.text(fmt.Sprintf("and the guide and the reference, which a package puts in /usr/share/doc/%s.", cmd.Root().Name()))
	return []byte(r.String())
}
