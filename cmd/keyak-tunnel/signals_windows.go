package main

// Windows has none of these signals, and reports a closed console as SIGTERM.

func ignoreOutputSignals()    {}
func keepQuitIgnored()        {}
func terminalState() terminal { return terminalUnknown }
