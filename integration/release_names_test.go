//go:build unix

package integration

import (
	"fmt"
	"regexp"
	"slices"
	"strings"

	"golang.org/x/exp/apidiff"
	"golang.org/x/tools/go/packages"
)

func apiBreaks(s *site, released, next build) (breaks []string) {
	for _, change := range apidiff.ModuleChanges(s.publicAPI(released), s.publicAPI(next)).Changes {
		if !change.Compatible {
			breaks = append(breaks, change.Message)
		}
	}
	return breaks
}

func (s *site) publicAPI(b build) *apidiff.Module {
	load := func(mode packages.LoadMode, patterns ...string) []*packages.Package {
		pkgs, err := packages.Load(&packages.Config{Dir: b.dir, Mode: packages.NeedName | mode, BuildFlags: []string{"-buildvcs=false"}}, patterns...)
		s.check(err)
		if len(pkgs) == 0 || packages.PrintErrors(pkgs) > 0 {
			s.Fatalf("the packages of %s do not load", b.name)
		}
		return pkgs
	}
	var public []string
	for _, pkg := range load(0, "./...") {
		if pkg.Name != "main" && !slices.Contains(strings.Split(pkg.PkgPath, "/"), "internal") {
			public = append(public, pkg.PkgPath)
		}
	}
	module := new(apidiff.Module)
	for _, pkg := range load(packages.NeedTypes|packages.NeedModule, public...) {
		module.Path, module.Packages = pkg.Module.Path, append(module.Packages, pkg.Types)
	}
	return module
}

// formerLinksDefault is the one default that has changed on purpose. Without the setting, a
// client still keeps one link, and more only while they help. The tunnel's scenarios hold it
// to that, and to keeping nobody out at max_links.
const formerLinksDefault = "keyak-tunnel client --links defaults to 1"

func flagBreaks(s *site, released, next build) []string {
	return lost(s.usage(released), append(s.usage(next), formerLinksDefault))
}

var (
	commandList = regexp.MustCompile(`(?s)Available Commands:\n(.*?)\n\n`)
	flagLine    = regexp.MustCompile(`(?m)^  (?:(-\w), |    )(--[\w-]+)( \S+)?  .*?( \(repeatable\))?(?: \(default (.*)\))?$`)
)

// usage returns what the help of a command, and of those below it, lets a script rely on.
func (s *site) usage(b build, command ...string) (facts []string) {
	name := strings.Join(append([]string{"keyak-tunnel"}, command...), " ")
	help := s.run(b.binary, append(command, "--help")...)
	for _, m := range flagLine.FindAllStringSubmatch(help, -1) {
		short, long, value, repeatable, byDefault := m[1], m[2], m[3], m[4], m[5]
		facts = append(facts, fmt.Sprintf("%s %s (takes a value: %t)", name, long, value != ""))
		if short != "" {
			facts = append(facts, fmt.Sprintf("%s %s is %s", name, short, long))
		}
		if repeatable != "" {
			facts = append(facts, fmt.Sprintf("%s %s is repeatable", name, long))
		}
		if byDefault == "" {
			byDefault = "nothing"
		}
		facts = append(facts, fmt.Sprintf("%s %s defaults to %s", name, long, byDefault))
	}
	if len(facts) == 0 {
		s.Fatalf("found no flag, not even --help, in:\n%s", help)
	}
	if list := commandList.FindStringSubmatch(help); list != nil {
		for line := range strings.Lines(list[1]) {
			facts = append(facts, s.usage(b, slices.Concat(command, strings.Fields(line)[:1])...)...)
		}
	}
	return facts
}

func configKeyBreaks(s *site, released, next build) []string {
	return lost(s.configKeys(released), s.configKeys(next))
}

var keyList = regexp.MustCompile(`the keys here are ([\w, ]+)`)

// configKeys returns the keys that b lists when it meets an unknown one.
func (s *site) configKeys(b build) (keys []string) {
	for place, head := range map[string]string{"a server's": "listen = ':1'", "a peer's": "[[peer]]", "a client's": "server = 'a:1'"} {
		_, err := s.try(b, "", "check", s.write("keys.toml", head+"\nno_such_key = 1\n"))
		list := keyList.FindStringSubmatch(fmt.Sprint(err))
		if list == nil {
			s.Fatalf("%s does not list %s keys: %v", b.name, place, err)
		}
		for key := range strings.SplitSeq(list[1], ", ") {
			keys = append(keys, place+" "+key)
		}
	}
	return keys
}
