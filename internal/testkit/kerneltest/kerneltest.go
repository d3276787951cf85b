// Package kerneltest runs a test on every kernel that the machine has.
package kerneltest

import (
	"testing"

	"github.com/keyaknet/keyaknet/internal/kernel"
)

// Each runs f as a subtest or sub-benchmark, once with each kernel that can run
// the shape forced. The choice is global, so f must not be a parallel test.
func Each[T interface {
	testing.TB
	Run(string, func(T)) bool
}](t T, name string, shape kernel.Shape, f func(T)) {
	t.Helper()
	for _, k := range kernel.Available(shape) {
		t.Run(name+"/"+k.String(), func(t T) {
			defer kernel.Force(k)()
			f(t)
		})
	}
}
