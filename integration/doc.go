// Package integration tests the built keyak-tunnel from outside: with signals,
// limits and real programs such as curl, OpenSSH, Redis and HAProxy.
//
// The tests named TestRelease compare it with each commit in testdata/released.txt,
// which they build from the git history. They also build testdata/program on each
// release's library, and run it against today's. To hold the code to a new release, add
// its commit to that file: every such test then covers it. A test of something that
// only the new release has names it as its first.
//
// A test that lacks its program or that history is skipped, or fails if
// KEYAK_REQUIRE_TOOLS=1.
// The flags -soak and -soak.cuts set the size of the soak test.
package integration
