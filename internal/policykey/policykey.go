// Package policykey is the stored form of a policy record's key, for the policy store
// and for those that read its table many records at a time.
package policykey

// Encode returns a key that sorts by kind, domain and id.
func Encode(kind byte, domain, id string) string { return string(rune(kind)) + domain + "\x00" + id }
