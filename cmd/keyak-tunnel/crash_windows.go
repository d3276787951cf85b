package main

// Go's runtime turns Windows Error Reporting off, so a crash leaves no dump.
func prepareForCrashes() {}
