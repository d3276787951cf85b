// Package layouttest holds the module's packages to their import rules. It has
// only tests.
package layouttest
