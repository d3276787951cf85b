package main

import (
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/config"
)

// An optionFlag collects the text of an option, which package config parses.
type optionFlag struct {
	config.Option
	source *config.Source
}

func (f optionFlag) String() string { return f.Default }

func (f optionFlag) Type() string {
	if f.Switch {
		return "bool" // which the help shows without a value
	}
	return ""
}

func (f optionFlag) Set(text string) error {
	f.source.Flags[f.Flag()] = append(f.source.Flags[f.Flag()], text)
	return nil
}

var choices = map[string][]string{
	"log_level":              {"debug", "info", "warn", "error"},
	"log_format":             {"text", "json"},
	"proxy_protocol_version": {"1", "2"},
}

// addFlags gives cmd --config and a flag for each option, and returns what the
// user sets with them.
func addFlags(cmd *cobra.Command, options []config.Option) *config.Source {
	source := &config.Source{Flags: make(map[string][]string), Files: new(config.Files)}
	cmd.Args, cmd.ValidArgsFunction = noArgs, cobra.NoFileCompletions
	flags := cmd.Flags()
	flags.SortFlags = false
	flags.StringVarP(&source.File, "config", "c", "", "read the settings from the TOML `FILE`; a flag replaces its top-level key there")
	for _, o := range options {
		if o.List {
			o.Usage += " (repeatable)"
		}
		flag := flags.VarPF(optionFlag{o, source}, o.Flag(), o.Short, o.Usage)
		if o.Switch {
			flag.NoOptDefVal = "true"
		}
		if !strings.Contains(o.Usage, "`FILE`") && !strings.Contains(o.Usage, "`SOCKET`") {
			// This fails only for a flag that does not exist.
			_ = cmd.RegisterFlagCompletionFunc(o.Flag(), cobra.FixedCompletions(choices[o.Key], cobra.ShellCompDirectiveNoFileComp))
		}
	}
	return source
}

func only(options []config.Option, keys ...string) []config.Option {
	return slices.DeleteFunc(options, func(o config.Option) bool { return !slices.Contains(keys, o.Key) })
}
