package adminapi

// A Page is part of a list.
type Page[T any] struct {
	Items []T `json:"items"`
	// Next is empty on the last page. Otherwise a request with it as the parameter "after"
	// gets the page that follows.
	Next string `json:"next,omitempty"`
}
