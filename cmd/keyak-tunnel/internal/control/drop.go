package control

import (
	"errors"
	"time"
)

// ErrDropped is the cause with which the drop command ends links and connections.
var ErrDropped = errors.New("the peer was dropped through the control socket")

// DropWait is how long the drop command waits for the links that it has cut to be over.
const DropWait = 3 * time.Second
