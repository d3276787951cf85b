package config

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"go.uber.org/zap/zapcore"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/endpoint"
	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/policy"
	"github.com/keyaknet/keyaknet/internal/textfile"
)

// An Option is a key of the file, and the flag of the same name.
type Option struct {
	Key     string
	Short   string // the flag's letter, if it has one
	Usage   string // a word in backquotes names the value
	Default string
	List    bool // it may have several values
	Switch  bool // it is true or false, and its flag needs no value

	flag      string // if it is not named after Key
	required  bool
	unless    string // the key that can take the place of a required one
	nonEmpty  bool   // an empty list would read as "none", where leaving it out means "all"
	number    bool
	zeroIsOff bool // a time that may also be the number 0
}

// Flag returns the name of the option's flag.
func (o Option) Flag() string { return cmp.Or(o.flag, flagFor(o.Key)) }

func flagFor(key string) string { return strings.ReplaceAll(key, "_", "-") }

// A binding is an option and the place where its values go.
type binding struct {
	Option
	set func(value) error
}

func options(bindings []binding) []Option {
	opts := make([]Option, len(bindings))
	for i, b := range bindings {
		opts[i] = b.Option
	}
	return opts
}

// ServerOptions lists a server's flags.
func ServerOptions() []Option {
	peer := Option{Key: peerKey, List: true, Usage: "accept the client with this public `KEY`"}
	return slices.Concat(options(new(Server).bindings()), []Option{peer, certNameOption},
		options(new(Peer).policyBindings()), options(new(Common).bindings()))
}

// ClientOptions lists a client's flags.
func ClientOptions() []Option {
	return slices.Concat(options(new(Client).bindings()), options(new(Common).bindings()))
}

// keyBindings come before the others, whose public keys are compared with them.
func (c *Common) keyBindings() []binding {
	return []binding{
		{Option{Key: "key", required: true, unless: "cert", Usage: "this end's private key `FILE`, from keygen; optional with --cert"},
			into(&c.Key, c.privateKey)},
		{Option{Key: "psk", Usage: "`FILE` with a pre-shared key, which both ends must have"},
			into(&c.PSK, c.presharedKey)},
	}
}

func (c *Common) bindings() []binding {
	return []binding{
		{Option{Key: "admin", Usage: "serve /metrics, /healthz and /readyz on `ADDR`"},
			into(&c.Admin, listenAddr)},
		c.controlBinding(),
		{Option{Key: "watch", Default: "false", Switch: true, Usage: "reload when the config file, or a file that it names, changes"},
			into(&c.Watch, oneOf(map[string]bool{"true": true, "false": false}, "true or false"))},
		{Option{Key: "connect_timeout", Default: "10s", Usage: "`TIME` allowed for reaching a server or a target"},
			into(&c.ConnectTimeout, duration(100*time.Millisecond, 90*time.Second))},
		{Option{Key: "link_timeout", Default: "30s", Usage: "`TIME` within which a silent connection to the other end is given up"},
			into(&c.LinkTimeout, duration(time.Second, time.Hour))},
		{Option{Key: "congestion", Default: "auto", Usage: "congestion control of links on Linux: auto for BBR where it can be had, system, or an algorithm's `NAME`"},
			into(&c.Congestion, c.congestion)},
		{Option{Key: "resume_timeout", Default: "15m", zeroIsOff: true, Usage: "`TIME` for which connections outlive a silent link; 0 turns resuming off"},
			into(&c.ResumeTimeout, durationOrOff(time.Second, longestTerm))},
		{Option{Key: "resume_grace", Default: "5s", Usage: "`TIME` for which connections outlive a link that was closed or reset"},
			into(&c.ResumeGrace, duration(100*time.Millisecond, longestTerm))},
		{Option{Key: "rekey_interval", Default: "1h", zeroIsOff: true, Usage: "`TIME` after which a link gets fresh keys; 0 turns that off"},
			into(&c.RekeyInterval, durationOrOff(100*time.Millisecond, longestTerm))},
		{Option{Key: "drain_timeout", Default: "30s", Usage: "`TIME` that open connections get to finish after SIGTERM"},
			into(&c.DrainTimeout, duration(0, 24*time.Hour))},
		{Option{Key: "socket_mode", Default: "0600", Usage: "permissions of the Unix sockets that forwards listen on, as an octal `MODE`"},
			into(&c.SocketMode, socketMode)},
		{Option{Key: "proxy_protocol_version", Default: "2", number: true, Usage: "`VERSION` of the PROXY headers sent to targets, 1 or 2"},
			into(&c.ProxyProtocolVersion, oneOf(map[string]byte{"1": 1, "2": 2}, "1 or 2"))},
		{Option{Key: "log_level", Default: "info", Usage: "`LEVEL` of the log: debug, info, warn or error"},
			into(&c.LogLevel, oneOf(logLevels, "debug, info, warn or error"))},
		{Option{Key: "log_format", Default: "text", Usage: "`FORMAT` of the log: text or json"},
			into(&c.LogJSON, oneOf(map[string]bool{"text": false, "json": true}, "text or json"))},
	}
}

var logLevels = map[string]zapcore.Level{
	"debug": zapcore.DebugLevel, "info": zapcore.InfoLevel, "warn": zapcore.WarnLevel, "error": zapcore.ErrorLevel,
}

func into[T any](field *T, parse func(value) (T, error)) func(value) error {
	return func(v value) (err error) {
		*field, err = parse(v)
		return err
	}
}

func onto[S ~[]T, T any](list *S, parse func(value) (T, error)) func(value) error {
	return func(v value) error {
		item, err := parse(v)
		if err == nil {
			*list = append(*list, item)
		}
		return err
	}
}

// quoted adapts a parser of text that is no secret, so that errors can show it.
func quoted[T any](parse func(string) (T, error)) func(value) (T, error) {
	return func(v value) (T, error) {
		item, err := parse(v.text)
		switch {
		case err != nil && looksLikeKey(v.text):
			err = errors.New("this is a key, which does not belong here")
		case err != nil:
			err = fmt.Errorf("%.100q: %w", v.text, err)
		}
		return item, err
	}
}

func oneOf[T any](choices map[string]T, names string) func(value) (T, error) {
	return quoted(func(text string) (T, error) {
		choice, ok := choices[strings.ToLower(text)]
		if !ok {
			return choice, errors.New("want " + names)
		}
		return choice, nil
	})
}

func duration(least, most time.Duration) func(value) (time.Duration, error) {
	return quoted(func(text string) (time.Duration, error) {
		d, err := time.ParseDuration(text)
		switch {
		case err != nil && daysOrWeeks.MatchString(text):
			return 0, errors.New(`the largest unit is the hour; want a time such as "24h" for a day`)
		case err != nil:
			return 0, errors.New(`want a time with its unit, such as "30s" or "5m"`)
		case d < least || d > most:
			return 0, fmt.Errorf("want a time from %s to %s", shortDuration(least), shortDuration(most))
		}
		return d, nil
	})
}

var daysOrWeeks = regexp.MustCompile(`\d *[dw]`)

// shortDuration writes whole hours as people do.
func shortDuration(d time.Duration) string { return strings.Replace(d.String(), "h0m0s", "h", 1) }

// longestTerm is a month, which the resume protocol can still state.
const longestTerm = 720 * time.Hour

func durationOrOff(least, most time.Duration) func(value) (time.Duration, error) {
	parse := duration(least, most)
	return func(v value) (time.Duration, error) {
		if d, err := time.ParseDuration(v.text); err == nil && d == 0 {
			return 0, nil
		}
		d, err := parse(v)
		if err != nil {
			err = fmt.Errorf("%w, or 0 for off", err)
		}
		return d, err
	}
}

var limit = count(MaxLimit)

func count(most int) func(value) (int, error) {
	return quoted(func(text string) (int, error) {
		n, err := strconv.Atoi(text)
		if err != nil || n < 1 || n > most {
			return 0, fmt.Errorf("want a whole number from 1 to %d", most)
		}
		return n, nil
	})
}

var socketMode = quoted(func(text string) (fs.FileMode, error) {
	n, err := strconv.ParseUint(text, 8, 32)
	if err != nil || len(text) < 3 || n > uint64(fs.ModePerm) {
		return 0, errors.New(`want octal permissions up to "0777", such as "0660" for the owner and the group`)
	}
	return fs.FileMode(n), nil
})

var peerName = quoted(func(text string) (string, error) {
	if text == "" || len(text) > 64 || looksLikeKey(text) || strings.ContainsFunc(text, textfile.Unprintable) {
		return "", errors.New("want printable text of 1 to 64 bytes")
	}
	return text, nil
})

var rule = quoted(policy.Parse)

var proxyHeaderRule = quoted(func(text string) (policy.Rule, error) {
	r, err := policy.Parse(text)
	if r.UDP() {
		return policy.Rule{}, errors.New("a UDP target cannot be sent a PROXY header")
	}
	return r, err
})

func listenAddr(v value) (endpoint.Addr, error) { return v.addr(endpoint.ParseListen) }

func (v value) addr(parse func(string) (endpoint.Addr, error)) (endpoint.Addr, error) {
	a, err := quoted(parse)(v)
	if err != nil {
		return a, err
	}
	return a.Within(v.dir)
}
