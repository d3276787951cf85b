// Package integration tests the built keyak-tunnel from outside: with signals,
// limits and real programs such as curl, OpenSSH, Redis and HAProxy.
//
// A test whose program is absent is skipped, or fails if KEYAK_REQUIRE_TOOLS=1.
// The flags -soak and -soak.cuts set the size of the soak test.
package integration
