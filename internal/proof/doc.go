// Package proof holds the tests of a whole pool's promises: that it survives a
// crash at every backend call, that concurrent changes are linearizable, and
// that it works through what real servers do. It has no product code.
//
// To have a new feature crashed, add a scenario to scenarios_test.go. The flag
// -soak adds further kinds of loss, more seeds, and a second crash after recovery.
package proof
