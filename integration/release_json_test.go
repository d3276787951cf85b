//go:build unix

package integration

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/netip"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
)

// controlJSONBreaks takes a pair of each build through the same events. All that the
// release's control sockets say of them, the next build's must say too.
func controlJSONBreaks(s *site, released, next build) []string {
	had := newSite(s.T).controlFacts(released)
	for _, field := range s.documentedFields(released) {
		if !slices.ContainsFunc(had, regexp.MustCompile(`: `+field+` is `).MatchString) {
			s.Errorf("no event here makes %s show the field %s", released.name, field)
		}
	}
	return lost(had, newSite(s.T).controlFacts(next))
}

var (
	fieldTable = regexp.MustCompile("(?m)^\\| (?:Field|In `(\\w+)`) \\| Meaning \\|\n((?:\\|.*\n)+)")
	fieldName  = regexp.MustCompile("`(\\w+)`")
)

// documentedFields returns a pattern for the path of each field in b's docs/control.md.
func (s *site) documentedFields(b build) (fields []string) {
	for _, table := range fieldTable.FindAllStringSubmatch(s.read(filepath.Join(b.dir, "docs/control.md")), -1) {
		list := table[1]
		if list != "" {
			list += `\[.*\]\.`
		}
		for row := range strings.Lines(table[2]) {
			for _, name := range fieldName.FindAllStringSubmatch(strings.Split(row, "|")[1], -1) {
				fields = append(fields, list+name[1])
			}
		}
	}
	if len(fields) == 0 {
		s.Fatalf("found no table of fields in the docs of %s", b.name)
	}
	return fields
}

// A witness writes down what control sockets answer, in words that hold for every run.
type witness struct {
	*site
	facts []string
	names map[string]string // for this run's keys, and for its addresses, with /udp after those of UDP

	began, settled time.Time // all that has an age was made between these
	asked          time.Time
}

func (s *site) controlFacts(b build) []string {
	w := &witness{site: s, began: time.Now()}
	alone := s.start(s.command(b.binary, s.serverArgs("--control", "lone server.sock")...))
	defer alone.stop()
	aloneAt := alone.address()
	p := w.startBusyPair(b)
	w.names[aloneAt] = "the lone server"
	w.record("idle", "lone server", "GET /status")
	for _, role := range []string{"server", "client"} {
		w.await("a round trip's time", func() bool { return w.says(role, `"round_trip"`) })
		w.record("busy", role, "GET /status")
	}
	w.record("busy", "server", "GET /status?peer=spare")
	w.record("busy", "server", "GET /status?peer=nobody")

	s.write("server.toml", "no_such_key = 1\n"+p.serverFile)
	w.record("a faulty file", "server", "POST /reload")
	w.record("a faulty file", "server", "GET /status?peer=spare")
	s.write("server.toml", p.serverFile)
	w.record("a sound file", "server", "POST /reload")
	s.write("server.toml", strings.Replace(p.serverFile, "'json'", "'text'", 1))
	w.record("a setting that needs a restart", "server", "POST /reload")
	s.write("client.toml", strings.Replace(p.clientFile, "socks = '127.0.0.1:0'", fmt.Sprintf("socks = %q", p.target.Addr()), 1))
	w.record("a port in use", "client", "POST /reload")

	p.relay.leadTo("")
	p.relay.cutNow()
	for role, end := range map[string]*process{"server": p.server, "client": p.client} {
		end.awaitLog(`"msg":"link away"`)
		w.record("away", role, "GET /status", "links", "ready")
	}
	p.relay.leadTo(p.server.address())
	p.server.awaitLog(`"msg":"link back"`)
	p.client.awaitLog(`"msg":"link back"`)

	p.relay.leadTo("")
	p.server.signal(syscall.SIGTERM)
	w.await("the drain", func() bool { return w.says("server", `"draining"`) && w.says("server", `"problem"`) })
	w.record("draining", "server", "GET /status", "links", "ready", "problem")
	w.record("draining", "server", "POST /drop?peer=nobody")
	w.record("draining", "server", "POST /drop?peer=spare")
	w.record("draining", "server", "POST /drop?peer=laptop")
	p.server.stop()
	p.client.stop()
	return w.facts
}

// startBusyPair has each kind of forward and connection, and a refused forward. No
// two counts of bytes are alike, so that none can pass for another.
func (w *witness) startBusyPair(b build) *controlled {
	udpTarget := w.listenUDP()
	udp := udpTarget.LocalAddr().String() + "/udp"
	p := w.controlledPair(b, map[string]string{
		"allow": `"` + udp + `"`, "allow_listen": `"127.0.0.1:*/udp"`,
		"local": `"127.0.0.1:0:` + udp + `"`, "reverse": `"127.0.0.1:0:` + udp + `", "127.0.0.2:0:./unused.sock"`,
	})
	p.client.awaitLog("reverse forward refused")
	w.names = map[string]string{
		w.serverKey: "the server's key", w.clientKey: "the client's key", p.spareKey: "the spare key",
		p.server.address(): "the server", p.relay.address: "the relay", p.target.Addr().String(): "the target", udp: "the UDP target",
		p.forward("socks"): "the socks forward",
		// A client may name a connection's reverse forward by the port that it asked for.
		"127.0.0.1:0": "the reverse forward", "127.0.0.1:0/udp": "the reverse UDP forward",
	}
	for i, mode := range []string{"local", "reverse"} {
		c := p.converse(p.forward(mode))[0]
		w.check(transfer(c.visitor, c.served, make([]byte, []int{300_000, 10_000}[i])))
		w.check(transfer(c.served, c.visitor, make([]byte, []int{20_000, 5000}[i])))
		w.wantWorking(c.visitor, c.served)
		f := w.flowTo(udpTarget, p.udpForward(mode))
		w.wantRoundTrip(f, make([]byte, 100+200*i), make([]byte, 200+200*i))
		w.wantRoundTrip(f, []byte{1}, []byte{2})
		w.names[p.forward(mode)], w.names[p.udpForward(mode)] = "the "+mode+" forward", "the "+mode+" UDP forward"
		w.names[c.visitor.LocalAddr().String()] = "the " + mode + " visitor"
		w.names[f.visitor.LocalAddr().String()+"/udp"] = "the " + mode + " UDP visitor"
	}
	w.associate(udpTarget, p.forward("socks"))
	w.await("the association", func() bool {
		_, body := w.askControl("client", "GET /status")
		return strings.Count(body, `"socks"`) == 2
	})
	w.settled = time.Now()
	return p
}

// askControl sends a request, such as "GET /status", to the control socket of a role.
func (s *site) askControl(role, request string) (code int, body string) {
	s.Helper()
	method, path, _ := strings.Cut(request, " ")
	client := http.Client{Timeout: patience, Transport: &http.Transport{
		DisableKeepAlives: true,
		DialContext: func(context.Context, string, string) (net.Conn, error) {
			return net.Dial("unix", filepath.Join(s.dir, role+".sock"))
		},
	}}
	resp, err := client.Do(testnet.Must(http.NewRequest(method, "http://localhost"+path, nil)))
	s.check(err)
	defer resp.Body.Close()
	text, err := io.ReadAll(resp.Body)
	s.check(err)
	return resp.StatusCode, string(text)
}

func (s *site) says(role, part string) bool {
	_, body := s.askControl(role, "GET /status")
	return strings.Contains(body, part)
}

type object map[string]json.RawMessage

// record writes down the answer to a request: the fields named, or else all.
func (w *witness) record(event, role, request string, only ...string) {
	w.asked = time.Now()
	code, body := w.askControl(role, request)
	note := func(path, value string) {
		w.facts = append(w.facts, fmt.Sprintf("%s, the %s's %s: %s is %s", event, role, request, path, value))
	}
	note("the status code", fmt.Sprint(code))
	note("the number of lines", fmt.Sprint(strings.Count(body, "\n")))
	var answer object
	w.check(json.Unmarshal([]byte(body), &answer))
	for name, value := range answer {
		if only != nil && !slices.Contains(only, name) {
			continue
		}
		var list []object
		if value[0] != '[' || json.Unmarshal(value, &list) != nil {
			note(name, w.describe("", answer, name))
			continue
		}
		note(name, fmt.Sprint("a list of ", len(list)))
		for _, item := range list {
			for field := range item {
				note(fmt.Sprintf("%s[%s].%s", name, item.label(), field), w.describe(name, item, field))
			}
		}
	}
}

// label tells an item from the others in its list, whose order is no promise.
func (o object) label() string {
	var words []string
	for _, field := range []string{"name", "mode", "network", "open"} {
		if word := strings.Trim(string(o[field]), `"`); word != "" && !strings.Contains(word, ":") {
			words = append(words, word)
		}
	}
	return strings.Join(words, " ")
}

// describe keeps a field's type, and as much of its value as its meaning fixes.
func (w *witness) describe(list string, o object, field string) string {
	var (
		number float64
		text   string
		texts  []string
	)
	switch value := o[field]; {
	case string(value) == "null":
	case json.Unmarshal(value, &number) == nil:
		return w.describeNumber(list, field, json.Number(value))
	case json.Unmarshal(value, &text) == nil:
		return w.describeText(field, text, string(o["network"]) == `"udp"` && field != "peer")
	case json.Unmarshal(value, &texts) == nil:
		for i := range texts {
			texts[i] = w.describeText(field, texts[i], false)
		}
		return fmt.Sprint(slices.Compact(texts)) // a later release may warn of more
	}
	return string(o[field])
}

func (w *witness) describeNumber(list, field string, value json.Number) string {
	seconds := testnet.Must(value.Float64())
	within := seconds > 0 && seconds <= time.Since(w.began).Seconds()
	bytes, err := value.Int64()
	switch field {
	case "uptime", "age":
		if within && seconds >= w.asked.Sub(w.settled).Truncate(time.Microsecond).Seconds() {
			return "its age in seconds"
		}
	case "away", "round_trip":
		if within {
			return "a time in seconds"
		}
	case "sent", "received":
		if err == nil && list == "links" { // with frames and pings
			return fmt.Sprint("an integer of ", len(value), " digits")
		} else if err == nil { // the last byte may arrive before it is counted
			return fmt.Sprint("an integer from ", bytes/10*10, " to ", bytes/10*10+9)
		}
	}
	return value.String()
}

func (w *witness) describeText(field, text string, udp bool) string {
	if slices.Contains([]string{"version", "problem", "reload_error", "error", "warnings"}, field) && text != "" {
		return "text for people"
	}
	address, err := netip.ParseAddrPort(text)
	key := text
	if udp {
		key += "/udp"
	}
	if name, ok := w.names[key]; ok {
		return name
	} else if err == nil && address.Port() != 0 {
		return "another port of " + address.Addr().String()
	}
	return fmt.Sprintf("%q", strings.ReplaceAll(text, w.dir, "$DIR"))
}
