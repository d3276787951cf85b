package main

import (
	"testing"

	"go.uber.org/goleak"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func Example() {
	main()
	// Output:
	// admin:    Check OK, List OK, Watch OK
	// guest:    Check OK, List PermissionDenied, Watch PermissionDenied
	// stranger: Check Unavailable, List Unavailable, Watch Unavailable
}
