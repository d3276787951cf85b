// Package integration tests the built keyak-tunnel from outside: with signals,
// limits and real programs such as curl, OpenSSH, Redis and HAProxy.
//
// The tests named TestRelease compare it with each commit in testdata/released.txt,
// which they build from the git history.
//
// A test that lacks its program or that history is skipped, or fails if
// KEYAK_REQUIRE_TOOLS=1.
// The flags -soak and -soak.cuts set the size of the soak test.
package integration
