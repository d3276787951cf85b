// Package pki lets an X.509 certificate vouch for an X25519 key. It reads and follows the
// files, signs and verifies delegations, matches names and applies CRLs. docs/protocol.md
// specifies a delegation.
//
// Package identity is its public face: an *identity.Certificate converts to a
// [*Certificate], and an *identity.Authority to an [*Authority].
package pki
