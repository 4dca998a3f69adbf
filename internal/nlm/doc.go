// Package nlm is a network lock manager: NLM version 4 (RFC 1813 appendix II)
// and the status monitor NSM, both as X/Open's XNFS defines them.
//
// A Manager holds the locks and runs the grace period. It knows files only by
// reference, and reaches the world through a Store and Clients. A Server puts
// a Manager on the network, and asks Files what a handle is and who may use it.
//
// Invariants:
//   - A host is in the Store before it is granted anything, and leaves it only
//     when it holds nothing and can no longer reclaim.
//   - A state number is in the Store before any host is notified of it.
//   - A lock is taken from a host only on that host's word or the operator's.
//     When in doubt, it stays.
//   - Calls go only to addresses that calls came from. Names are never resolved.
package nlm
