// Package doctest holds the test that keeps README.md and docs/*.md true to the
// repository. Each Go block there is a whole program that compiles, or is
// copied from a Go file, and each relative link leads to a file or a heading.
package doctest
