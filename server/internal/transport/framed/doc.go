// Package framed is an HTTP/2 server that answers one unary gRPC method at the level of frames,
// and hands every other stream to an http.Handler such as grpc-go's. It exists for speed: a call
// that needs no wait is answered by the goroutine that read it, and calls that are read together
// are answered in one write.
//
// # What it implements
//
// Of HTTP/2 (RFC 9113) it has the server's side, for a client that opens with the preface:
// streams, HPACK, CONTINUATION, padding, flow control in both directions, PING, RST_STREAM, and a
// graceful close in two GOAWAYs. Frames and headers are parsed by golang.org/x/net/http2.
//
// Of gRPC it has the plain call: a POST to [Options.Method] of type application/grpc, with one
// uncompressed message and perhaps a grpc-timeout. The answer is one message, or a status.
// Every other stream goes to [Options.Other]: other methods, compressed calls, and calls whose
// message turns out to be cut short, too long or not alone. So this package has no words of its
// own for a malformed call.
//
// # What it leaves out
//
// It has no TLS, which is for the listener, and no HTTP/1 or upgrade from it. It never pushes, and
// ignores priorities. It does not compress the headers that it sends, or send frames larger than
// the protocol's default, so of the client's settings it heeds only the initial window. It ignores
// the fields of a request's trailers. A plain call's answer cannot carry gRPC metadata.
//
// # Goroutines
//
// A connection has two goroutines for as long as it lasts.
//
//   - The reader (connection.serve) reads every frame, and runs the [Handler] on each call of up
//     to 16 KiB. When its input runs dry, it writes the answers that it has gathered, and gives the
//     calls that must wait to workers.
//   - The watcher (connection.watch) does all that goes by the clock: timeouts, pings, age and
//     shutdown. It never writes to the socket, so it is always free to close it.
//
// Others come and go.
//
//   - A worker (Server.keepWorking) finishes one call at a time, of any connection, and writes
//     its answer. There are as many as there are waiting calls, and some stay idle for the next.
//   - Each stream of the other handler has a goroutine (otherStream.serve).
//   - A call past its first window has one while it waits for its turn (connection.admitRest).
//   - Up to 256 for each connection undo the answers that its client never used
//     (connection.keepUndoing). A timer sends the pings that tell why (timing.go).
//
// There is no writing goroutine. Frames are appended to a buffer under the connection's one
// lock, and whoever needs them sent writes that buffer, with the lock released. If a write is
// already under way, the goroutine that makes it sees to what was added (connection.flush).
//
// # Bounds
//
// These are for each connection. Requests over 16 KiB are bounded by [Options.Gate], and the
// number of connections by the listener. A plain call that is refused gets the answer of
// [Options.Refuse].
//
//	What                                    Bound    Past it
//	Streams, until handled and any undoing  16,384   New ones are refused
//	Those of them for the other handler     2,048    New ones are refused
//	A request's headers                     64 KiB   The stream is reset
//	The same, on the wire                   128 KiB  The connection is closed
//	Kept headers and half-sent calls        8 MiB    Streams are refused or reset
//	Receipts that wait to be undone         The same 8 MiB
//	Receipts of answers that have been sent 8,192    The older half is forgotten
//	The same, in bytes and in time          4 MiB and 30 s
//	Answers that flow control holds back    8 MiB    New streams are refused
//	Output that the client has not read     1 MiB    Nothing more is read
//	The handshake                           10 s     The connection is closed
//	Sending a call, or taking its answer    30 s     The stream is reset
//	A write that the client does not read   30 s     The connection is closed
//	Silence                                 2 hours  A ping, and a close 20 s later
package framed
