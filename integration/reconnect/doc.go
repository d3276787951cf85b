// Package reconnect tests how the library stays connected, through its public API alone:
// single scenarios, and a seeded simulation that mixes their faults. Most run on a fake
// clock and a simulated network. KEYAK_SCHEDULES sets how many schedules are simulated.
package reconnect
