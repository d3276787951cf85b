package ws

import (
	"errors"
	"fmt"
	"net/http"
	"strings"

	"golang.org/x/net/http/httpguts"
)

// A Header is a field that a client adds to its request. Its value may be a secret,
// so printing a Header shows only the name.
type Header struct{ name, value string }

// ParseHeader parses "NAME: VALUE". Its errors quote no part that may be a secret.
func ParseHeader(text string) (Header, error) {
	name, value, ok := strings.Cut(text, ":")
	h := Header{http.CanonicalHeaderKey(strings.TrimSpace(name)), strings.TrimSpace(value)}
	switch {
	case !ok || !httpguts.ValidHeaderFieldName(h.name):
		return Header{}, errors.New(`want "NAME: VALUE", such as "Authorization: Bearer TOKEN"`)
	case h.value == "":
		return Header{}, errors.New("there is no value after the colon")
	case !httpguts.ValidHeaderFieldValue(h.value):
		return Header{}, errors.New("the value has a line break or another control character")
	case h.name == "Host" && !httpguts.ValidHostHeader(h.value):
		return Header{}, errors.New("want Host: NAME or Host: NAME:PORT")
	}
	switch h.name {
	case "Connection", "Upgrade", "Content-Length", "Transfer-Encoding", "Trailer",
		"Sec-Websocket-Key", "Sec-Websocket-Version", "Sec-Websocket-Extensions", "Sec-Websocket-Protocol":
		return Header{}, fmt.Errorf("%s is part of the upgrade itself, and cannot be set", h.name)
	}
	return h, nil
}

func (h Header) String() string { return h.name }
