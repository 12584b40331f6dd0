package adminapi

import "github.com/tollgate-rls/tollgate/internal/override"

// A Proposal is rules that are not in force, for a server to try on its consumers.
type Proposal struct {
	Files []RuleFile `json:"files"`
}

// A RuleFile is one file of a Proposal. Its data is in base64, since it may be in any encoding.
type RuleFile struct {
	Name string `json:"name"`
	Data []byte `json:"data"`
}

// A Preview is what a Proposal would do at once, if it took the place of the rules in force.
type Preview struct {
	// Domains has those of the proposal of which there is something to say.
	Domains []DomainPreview `json:"domains"`
}

// A DomainPreview is one domain's part of a Preview.
type DomainPreview struct {
	Name string `json:"name"`
	// Over has each limit of a plan that tightens, and any other that somebody is newly over.
	Over []OverCount `json:"over,omitempty"`
	// Checked counts the consumers whose buckets were read. It is nil if there was no need.
	Checked *int `json:"checked,omitempty"`
	// Overrides is nil if the proposal can affect none.
	Overrides *override.Toll `json:"overrides,omitempty"`
	// Notes say what the counts leave out.
	Notes []string `json:"notes,omitempty"`
}

// An OverCount counts those who have no room left under a limit of a plan, as it is proposed.
type OverCount struct {
	Plan      string `json:"plan"`
	Limit     string `json:"limit"`
	Consumers int    `json:"consumers"`
	Groups    int    `json:"groups"`
	// Newly counts those of both who have room under the rules in force.
	Newly int `json:"newly"`
}
