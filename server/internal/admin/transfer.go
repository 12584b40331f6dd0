package admin

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"

	"github.com/tollgate-rls/tollgate/backend/policy"
	"github.com/tollgate-rls/tollgate/internal/adminapi"
)

const (
	exportVersion = 1
	maxImportSize = 256 << 20
)

type export struct {
	Version   int        `json:"version"`
	Groups    []exported `json:"groups"`
	Consumers []exported `json:"consumers"`
}

type exported struct {
	Domain string `json:"domain"`
	ID     string `json:"id"`
	policy.Record
}

// exportPolicy writes a record to a line, so that exports compare well. It builds
// the whole first: a failure must not look like a short file.
func (a *api) exportPolicy(w http.ResponseWriter, r *http.Request) error {
	out := bytes.NewBufferString(fmt.Sprintf(`{"version": %d`, exportVersion))
	for _, kind := range []policy.Kind{policy.Group, policy.Consumer} {
		fmt.Fprintf(out, ",\n\"%vs\": [", kind)
		if err := a.exportKind(r.Context(), out, kind); err != nil {
			return err
		}
		out.WriteString("\n]")
	}
	out.WriteString("}\n")
	w.Header().Set("Content-Type", "application/json")
	_, _ = out.WriteTo(w)
	return nil
}

func (a *api) exportKind(ctx context.Context, out *bytes.Buffer, kind policy.Kind) error {
	separator := "\n"
	for after := (policy.Key{}); ; {
		entries, next, err := a.Policy.List(ctx, policy.Key{Kind: kind}, after, maxPageSize)
		if err != nil {
			return err
		}
		for _, entry := range entries {
			line, err := json.Marshal(exported{entry.Domain, entry.ID, *entry.Record})
			if err != nil {
				return err
			}
			out.WriteString(separator)
			out.Write(line)
			separator = ",\n"
		}
		if after = next; after.ID == "" {
			return nil
		}
	}
}

// importPolicy adds and replaces records, once every one has been checked.
func (a *api) importPolicy(w http.ResponseWriter, r *http.Request) error {
	file, err := decode[export](w, r, maxImportSize)
	if err != nil {
		return err
	}
	if file.Version != exportVersion {
		return invalid("the file has version %d, and this release reads version %d", file.Version, exportVersion)
	}
	var entries []policy.Entry
	seen, unchecked := map[policy.Key]bool{}, r.URL.Query().Get("unchecked") == "true"
	groups := map[policy.Key]bool{}
	for i, record := range append(file.Groups, file.Consumers...) {
		entry := policy.Entry{Key: policy.Key{Kind: policy.Consumer, Domain: record.Domain, ID: record.ID}, Record: &record.Record}
		if i < len(file.Groups) {
			entry.Kind = policy.Group
			groups[entry.Key] = true
		}
		hint := ""
		if err = checkForm(entry); seen[entry.Key] {
			err = invalid("it is in the file twice")
		} else if err == nil && !unchecked {
			err, hint = a.checkReferences(r.Context(), entry, groups), " (an unchecked import accepts this)"
		}
		if _, refused := errors.AsType[refusal](err); refused {
			return invalid("nothing was imported: %v %.80q: %v%s", entry.Kind, entry.ID, err, hint)
		} else if err != nil {
			return err
		}
		seen[entry.Key], entries = true, append(entries, entry)
	}

	// Once begun, it is finished even if the caller goes.
	if err := a.Policy.Write(context.WithoutCancel(r.Context()), entries...); err != nil {
		return fmt.Errorf("the store failed, perhaps part of the way through; import the file again: %w", err)
	}
	imported := adminapi.Imported{Consumers: len(file.Consumers), Groups: len(file.Groups)}
	a.logChange(r, "policy imported", "consumers", imported.Consumers, "groups", imported.Groups)
	return respond(w, imported)
}
