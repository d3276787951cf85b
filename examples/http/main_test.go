package main

import (
	"testing"

	"go.uber.org/goleak"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func Example() {
	main()
	// Output:
	// admin:    200 OK: all is well
	// guest:    403 Forbidden: the report is for the admin
	// stranger: refused in the handshake
}
