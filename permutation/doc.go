// Package permutation implements Keccak-f and Keccak-p, the permutations inside
// SHA-3 and Keyak, at all seven widths and with any number of rounds.
//
// A permutation has no key and is easy to invert, so it protects nothing by
// itself. Packages sponge and keyak build on it.
package permutation
