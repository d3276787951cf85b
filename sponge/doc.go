// Package sponge implements the sponge and duplex constructions, plain and
// keyed, over any Keccak permutation whose width is whole bytes.
//
// A [Sponge] takes all its input and then gives any amount of output. A [Duplex]
// takes one block and gives one block in each call.
//
// Every constructor takes the permutation and the rate r, in bits: the part of
// the state that is output. The rest is the capacity c, which sets the strength:
// about c/2 bits without a key. The constructors do not judge it.
//
// These are building blocks. For SHA-3 and SHAKE use [crypto/sha3], and for
// authenticated encryption use package keyak.
package sponge
