package main

import (
	"fmt"
	"go/format"
	"strings"
)

// portable writes unrolled Go for every lane size that is an integer type.
func portable() ([]byte, error) {
	t := newText()
	t.line("package kernel\n")
	t.line("import (\n%q\n%q\n)", "encoding/binary", "math/bits")
	for _, w := range []int{64, 32, 16, 8} {
		portablePermute(t, w)
		portableRound(t, w)
	}
	return format.Source(t.Bytes())
}

// portablePermute writes the loop, which alternates between two copies of the
// state, as π cannot work in place.
func portablePermute(t *text, w int) {
	load, store := "state[%[2]d*i]", "state[%[2]d*i] = v"
	if w > 8 {
		load, store = "binary.LittleEndian.Uint%d(state[%d*i:])", "binary.LittleEndian.PutUint%d(state[%d*i:], v)"
	}
	t.line("\nfunc permute%d(state *[%d]byte, rc []uint64) {", lanes*w, lanes*w/8)
	t.line("var copies [2][Lanes]uint%d", w)
	t.line("in, out := &copies[0], &copies[1]")
	t.line("for i := range in {\nin[i] = "+load+"\n}", w, w/8)
	t.line("for _, c := range rc {\nround%d(out, in, uint%d(c))\nin, out = out, in\n}", lanes*w, w)
	t.line("for i, v := range in {\n"+store+"\n}", w, w/8)
	t.line("*in, *out = [Lanes]uint%[1]d{}, [Lanes]uint%[1]d{} // a state left on the stack would outlive a knot", w)
	t.line("}")
}

func portableRound(t *text, w int) {
	rotate := func(value string, distance int) string {
		if distance%w == 0 {
			return value
		}
		return fmt.Sprintf("bits.RotateLeft%d(%s, %d)", w, value, distance%w)
	}
	t.line("\n// round%d touches only its caller's stack, which the race detector can skip.\n//\n//go:norace", lanes*w)
	t.line("func round%d(out, in *[Lanes]uint%[2]d, rc uint%[2]d) {", lanes*w, w)

	t.line("// θ")
	for x := range 5 {
		var column []string
		for y := range 5 {
			column = append(column, fmt.Sprintf("in[%d]", lane(x, y)))
		}
		t.line("c%d := %s", x, strings.Join(column, " ^ "))
	}
	for x := range 5 {
		t.line("d%d := c%d ^ %s", x, (x+4)%5, rotate(fmt.Sprint("c", (x+1)%5), 1))
	}

	t.line("var b0, b1, b2, b3, b4 uint%d", w)
	for y := range 5 {
		t.line("\n// %s", rowComment("ρ, π and χ", y))
		for x := range 5 {
			from := pi(x, y)
			t.line("b%d = %s", x, rotate(fmt.Sprintf("in[%d] ^ d%d", from, from%5), rho[from]))
		}
		for x := range 5 {
			constant := ""
			if lane(x, y) == 0 {
				constant = " ^ rc // ι"
			}
			t.line("out[%d] = b%d ^ b%d&^b%d%s", lane(x, y), x, (x+2)%5, (x+1)%5, constant)
		}
	}
	t.line("}")
}
