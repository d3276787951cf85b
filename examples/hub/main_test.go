package main

import (
	"testing"

	"go.uber.org/goleak"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func Example() {
	main()
	// Output:
	// the worker has the right key: true
	// the call reports SERVING
	// cutting the link
	// the same call reports NOT_SERVING
}
