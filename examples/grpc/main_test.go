package main

import (
	"testing"

	"go.uber.org/goleak"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func Example() {
	main()
	// Output:
	// shop calls orders:          Check OK, Watch OK
	// orders calls payments:      Check OK, Watch OK
	// payments calls orders:      Check PermissionDenied, Watch PermissionDenied
	// shop calls payments:        Check Unavailable, Watch Unavailable
	// shop answers for payments:  Check Unavailable, Watch Unavailable
}
