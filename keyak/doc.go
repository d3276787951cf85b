// Package keyak implements Keyak v2, the authenticated cipher that the Keccak
// team built from the Motorist mode and the Keccak-p permutations.
//
// A [Session] wraps a sequence of messages, and each tag covers all that came
// before it: a message that is dropped, replayed or reordered fails like a
// forged one. [NewAEAD] gives the one-message form as a [crypto/cipher.AEAD].
//
// Both ends must use the same [Instance]. [Lake] is the designers' first
// recommendation, and the one for CPUs without vector units; [Fastest] ranks
// the five named ones for this CPU.
//
// Keyak claims 128-bit security. It reached the third round of the CAESAR
// competition, is not in its final portfolio, and is no standard. This
// implementation has had no audit.
package keyak
