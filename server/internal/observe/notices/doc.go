// Package notices tells people of what they should know about the calls that go by: a
// webhook of limits that are exceeded, and the log of surges and of limits that cannot deny.
package notices
