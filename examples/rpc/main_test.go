package main

import (
	"testing"

	"go.uber.org/goleak"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func Example() {
	main()
	// Output:
	// hub: the worker says 3 squared is 9
	// hub: the worker says 4 squared is 16
	// worker: the hub says the sum is 25
}
