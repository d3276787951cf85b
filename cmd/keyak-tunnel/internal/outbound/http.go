package outbound

import (
	"bufio"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/textproto"
	"net/url"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/endpoint"
	"github.com/keyaknet/keyaknet/internal/route"
)

// maxResponse bounds all of a proxy's answer, interim responses included.
const maxResponse = 64 << 10

func (p *Proxy) connectHTTP(conn io.ReadWriter, server endpoint.Addr) error {
	req := &http.Request{
		Method: http.MethodConnect,
		URL:    &url.URL{Opaque: server.String()},
		Host:   server.String(),
		Header: http.Header{"User-Agent": {"keyak-tunnel"}},
	}
	if p.auth != nil {
		req.Header.Set("Proxy-Authorization", "Basic "+base64.StdEncoding.EncodeToString([]byte(p.auth.User+":"+p.auth.Password)))
	}
	if err := req.Write(conn); err != nil {
		return err
	}
	r := bufio.NewReader(io.LimitReader(conn, maxResponse))
	resp, err := readResponse(r)
	for err == nil && resp.code/100 == 1 && resp.code != http.StatusSwitchingProtocols {
		resp, err = readResponse(r) // RFC 9110, 15.2
	}
	switch {
	case errors.Is(err, errNoStatusLine):
		return route.NoServer(fmt.Errorf("no HTTP answer to CONNECT: %.200q", err.Error()))
	case err != nil:
		return fmt.Errorf("no HTTP answer to CONNECT: %.200q", err.Error())
	case resp.code == http.StatusProxyAuthRequired:
		return route.NoServer(fmt.Errorf("407 Proxy Authentication Required: %w", p.explainChallenge(resp.schemes)))
	case resp.code/100 != 2:
		return route.FromProxy(resp.code, fmt.Errorf("CONNECT to %v was answered with %d %s", server, resp.code, http.StatusText(resp.code)))
	case r.Buffered() > 0:
		return route.NoServer(fmt.Errorf("%v spoke first, which a keyak-tunnel server never does", server))
	}
	return nil
}

func (p *Proxy) explainChallenge(schemes []string) error {
	advice := passwordAdvice
	if len(schemes) > 0 && !slices.ContainsFunc(schemes, func(s string) bool { return strings.EqualFold(s, "Basic") }) {
		advice = fmt.Sprintf("the proxy offers only %.100s, and keyak-tunnel speaks only Basic; go through a local proxy that speaks both", strings.Join(schemes, ", "))
	}
	if p.auth == nil {
		return errors.New(advice)
	}
	return fmt.Errorf("%w; %s", errPassword, advice)
}

// A response is what matters of an answer to CONNECT.
type response struct {
	code    int
	schemes []string // of authentication, which the proxy offers
}

var errNoStatusLine = errors.New("it begins with")

var (
	statusLine   = regexp.MustCompile(`^HTTP/1\.\d[ \t]+(\d{3})(?:[ \t]|$)`)
	quotedString = regexp.MustCompile(`"(?:[^"\\]|\\.)*"`)
	// A list item begins a challenge unless it is a parameter, NAME = VALUE.
	challenge = regexp.MustCompile(`^\s*([\w.+-]+)(?:\s*$|\s+[^\s=])`)
)

// readResponse reads a status line and its fields. http.ReadResponse would
// reject a Content-Length or Transfer-Encoding that it cannot use, which RFC
// 9110, 9.3.6 has the sender of a CONNECT ignore.
func readResponse(r *bufio.Reader) (resp response, err error) {
	lines := textproto.NewReader(r)
	var line string
	for line == "" {
		if line, err = lines.ReadLine(); err != nil {
			return resp, err
		}
	}
	status := statusLine.FindStringSubmatch(line)
	if status == nil {
		return resp, fmt.Errorf("%w %s", errNoStatusLine, line)
	}
	resp.code, _ = strconv.Atoi(status[1]) // three digits
	for {
		if line, err = lines.ReadContinuedLine(); err != nil || line == "" {
			return resp, err
		}
		if name, value, _ := strings.Cut(line, ":"); strings.EqualFold(name, "Proxy-Authenticate") {
			for item := range strings.SplitSeq(quotedString.ReplaceAllString(value, `""`), ",") {
				if m := challenge.FindStringSubmatch(item); m != nil {
					resp.schemes = append(resp.schemes, m[1])
				}
			}
		}
	}
}
