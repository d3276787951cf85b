//go:build !purego

package kernel

import (
	"os"
	"os/exec"
	"strings"
	"testing"
)

// namedShapes are those of River, Lake, Sea, Ocean and Lunar.
var namedShapes = [5]Shape{{800, 12, 1}, {1600, 12, 1}, {1600, 12, 2}, {1600, 12, 4}, {1600, 12, 8}}

// This only chooses kernels and runs none, so it can claim any feature.
func TestKernelsFollowTheFeatures(t *testing.T) {
	defer func(bmi, avx2, avx512 bool) { hasBMI, hasAVX2, hasAVX512 = bmi, avx2, avx512 }(hasBMI, hasAVX2, hasAVX512)
	for _, c := range []struct {
		bmi, avx2, avx512 bool
		want              [len(namedShapes)]Kernel
	}{
		{true, true, true, [...]Kernel{BMI800, AVX512x1, AVX512x2, AVX512x4, AVX512x8}},
		{false, true, true, [...]Kernel{Go, AVX512x1, AVX512x2, AVX512x4, AVX512x8}},
		{true, true, false, [...]Kernel{BMI800, BMI1600, AVX2x2, AVX2x4, AVX2x4}},
		{false, true, false, [...]Kernel{Go, Go, AVX2x2, AVX2x4, AVX2x4}},
		{true, false, false, [...]Kernel{BMI800, BMI1600, BMI1600, BMI1600, BMI1600}},
		{false, false, false, [...]Kernel{Go, Go, Go, Go, Go}},
	} {
		hasBMI, hasAVX2, hasAVX512 = c.bmi, c.avx2, c.avx512
		for i, shape := range namedShapes {
			if got := Best(shape); got != c.want[i] {
				t.Errorf("BMI %t, AVX2 %t, AVX-512 %t: %v runs on %v, want %v", c.bmi, c.avx2, c.avx512, shape, got, c.want[i])
			}
		}
	}
}

// GODEBUG is read when a program starts, so the test runs itself again.
func TestGODEBUGTurnsKernelsOff(t *testing.T) {
	const variable = "KERNEL_TEST_FORBIDDEN"
	if prefix := os.Getenv(variable); prefix != "" {
		for k := range Kernel(len(kernels)) {
			if strings.HasPrefix(k.String(), prefix) && present(k) {
				t.Errorf("%v is present", k)
			}
		}
		return
	}
	for feature, prefix := range map[string]string{"bmi1": "bmi", "bmi2": "bmi", "avx": "avx", "avx2": "avx", "avx512f": "avx512"} {
		cmd := exec.CommandContext(t.Context(), os.Args[0], "-test.run=^"+t.Name()+"$")
		cmd.Env = append(os.Environ(), "GODEBUG=cpu."+feature+"=off", variable+"="+prefix)
		if out, err := cmd.CombinedOutput(); err != nil {
			t.Errorf("with %s off: %v\n%s", feature, err, out)
		}
	}
}
