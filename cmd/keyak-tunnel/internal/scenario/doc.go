// Package scenario holds the tests that need both roles in one process. Most run
// on a fake clock and a fake network.
package scenario
