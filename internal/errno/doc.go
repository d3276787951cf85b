// Package errno has the numbers with which this system's sockets fail, under their
// Unix names.
//
// Package syscall has those names on Windows too, but for numbers that no call ever
// returns, so a comparison with one compiles and is never true. Code that is built
// for Windows must use these in their place, and a test sees to that.
package errno
