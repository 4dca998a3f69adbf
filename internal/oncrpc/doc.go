// Package oncrpc is a server and a client for ONC RPC version 2 (RFC 5531)
// over stream connections, with TLS on request (RFC 9289), and over UDP.
//
// The server has two layers. The dispatcher turns the bytes of one call into
// one reply, and knows nothing of sockets. The transport frames records, runs
// the calls of a connection concurrently, and enforces Limits.
//
// Invariants:
//   - Memory for a call is reserved before it is allocated, and stays charged
//     to its connection until the reply is written or the connection fails.
//   - A finished reply is never held back while its connection waits for input.
//   - A call to a Once procedure does not run again while it is running or its
//     reply is cached.
//   - A Client sends each record whole or not at all, unless the connection
//     breaks, and keeps no reference to a Request after Do returns.
package oncrpc
