package main

import (
	"bufio"
	"encoding/json"
	"fmt"
	"io"
	"net/http"

	"github.com/tollgate-rls/tollgate/config"
	"github.com/tollgate-rls/tollgate/internal/adminapi"
)

// preview has the server try some rules on its consumers, and prints what it finds.
func (d *diffCommand) preview(out io.Writer, files []config.File) error {
	var proposal adminapi.Proposal
	for _, file := range files {
		proposal.Files = append(proposal.Files, adminapi.RuleFile(file))
	}
	body, err := json.Marshal(proposal)
	if err != nil {
		return err
	}
	preview, err := ask[adminapi.Preview](&d.client, http.MethodPost, "/v1/preview", body)
	if err != nil {
		return fmt.Errorf("consumers were not counted: %w", err)
	}

	w := bufio.NewWriter(out)
	fmt.Fprintln(w, "\nOn the server, against its rules in force:")
	for _, domain := range preview.Domains {
		printDomainPreview(w, domain)
	}
	if len(preview.Domains) == 0 {
		fmt.Fprintln(w, "no limit tightens, and no override changes")
	}
	return w.Flush()
}

func printDomainPreview(w io.Writer, domain adminapi.DomainPreview) {
	line := func(word, format string, args ...any) {
		fmt.Fprintf(w, "%-9s %s\n", word, forTerminal(domain.Name+fmt.Sprintf(format, args...)))
	}
	for _, over := range domain.Over {
		holders := count(over.Consumers, "consumer")
		if over.Groups > 0 {
			holders += " and " + count(over.Groups, "group")
		}
		if over.Consumers+over.Groups == 0 {
			line("over", " plan %s: %q: nobody is over it", over.Plan, over.Limit)
			continue
		}
		line("over", " plan %s: %q: %s already over it, %d only under the new rules", over.Plan, over.Limit, holders, over.Newly)
	}
	if toll := domain.Overrides; toll != nil {
		line("overrides", ": consumers and groups with one voided %d, reinstated by that %d, with one redefined %d",
			toll.Voided, toll.Reinstated, toll.Redefined)
	}
	if domain.Checked != nil {
		line("checked", ": %s", count(*domain.Checked, "consumer"))
	}
	for _, note := range domain.Notes {
		line("note", ": %s", note)
	}
}
