package ws

import (
	"fmt"

	"github.com/coder/websocket"
)

// A closeError is a close frame's code. keyak-tunnel sends one only for a fault in the
// frames, so most come from a web proxy. The frame's reason is left out, as it could be
// any text. The error does not match io.ErrUnexpectedEOF, which a channel would replace
// with its own words.
type closeError websocket.StatusCode

// closeMeanings explains the codes of RFC 6455, section 7.4, and of IANA's registry.
var closeMeanings = map[websocket.StatusCode]string{
	websocket.StatusNormalClosure:           "a normal close",
	websocket.StatusGoingAway:               "going away",
	websocket.StatusProtocolError:           "a protocol error",
	websocket.StatusUnsupportedData:         "unsupported data; a web proxy must pass on binary messages",
	websocket.StatusInvalidFramePayloadData: "invalid data; a web proxy must pass on binary messages",
	websocket.StatusPolicyViolation:         "against its policy",
	websocket.StatusMessageTooBig:           "message too big; raise the web proxy's limit on frames and messages",
	websocket.StatusInternalError:           "an internal error",
	websocket.StatusServiceRestart:          "restarting",
	websocket.StatusTryAgainLater:           "try again later",
	websocket.StatusBadGateway:              "bad gateway",
}

func (e closeError) Error() string {
	const closed = "websocket: the peer or a web proxy closed the connection"
	code := websocket.StatusCode(e)
	switch meaning, known := closeMeanings[code]; {
	case code == websocket.StatusNoStatusRcvd:
		return closed + ", with no code"
	case known:
		return fmt.Sprintf("%s, with code %d (%s)", closed, code, meaning)
	}
	return fmt.Sprintf("%s, with code %d", closed, code)
}
