// Package adminapi holds what the admin API's server and its command-line client share: the
// bodies of requests and answers, the bounds that both must know, and the wording of a call
// in a tail. It sends and serves nothing itself.
//
// The Go names here are free to change, but the JSON keys are released. A client and a server
// may be of different releases, so a key can be added but not renamed, and a reader must cope
// with its absence.
package adminapi
