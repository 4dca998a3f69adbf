// Package backend uses one export of any NFSv3 server as an object store,
// addressed by slash-separated paths relative to the export.
//
// It has three layers. A link is a set of TCP connections that are dialled
// together and never redialled. A session is one verified mount over a link,
// and owns the file handles learnt under it. An operation is one method call:
// it is tried against the current session, again and again while the trouble
// is of a passing kind.
//
// Invariants:
//   - No call reaches a server, and no handle is used on a connection, before
//     Options.Verify has approved that server over that link.
//   - Down is not gone: a server that cannot be reached or verified gives
//     ErrUnavailable, never an error that matches fs.ErrNotExist.
//   - A call that is sent again for want of a reply keeps its xid, so that
//     the server's reply cache can recognise it. After a reply, JUKEBOX too,
//     it gets a new one: that cache would repeat the reply.
//   - One goroutine at most is connecting, however many callers wait.
//   - No lock is held while waiting for a session.
package backend
