package main

import (
	"bytes"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"os"
	"slices"

	"github.com/spf13/cobra"

	"github.com/tollgate-rls/tollgate/internal/adminapi"
)

const (
	// An export up to this size goes in one request, which a server of any release takes.
	maxWholeExport = 1 << 20

	// A step of a larger one is sent when it reaches either of these.
	recordsPerStep = 1000
	bytesPerStep   = 256 << 10
)

// openExport returns the whole of a small export, and otherwise a file that can be read many
// times. Call done when finished with it.
func openExport(cmd *cobra.Command, path string) (small []byte, large *os.File, done func(), err error) {
	done = func() {}
	source := cmd.InOrStdin()
	if path != "-" {
		file, err := os.Open(path)
		if err != nil {
			return nil, nil, done, err
		}
		done = func() { _ = file.Close() }
		info, err := file.Stat()
		if err == nil && info.Mode().IsRegular() && info.Size() > maxWholeExport {
			return nil, file, done, nil
		}
		source = file
	}
	// A pipe can be read only once, so it is copied if it proves to be large.
	defer done()
	small, err = io.ReadAll(io.LimitReader(source, maxWholeExport+1))
	if err != nil || len(small) <= maxWholeExport {
		return small, nil, func() {}, err
	}
	large, done, err = spool(io.MultiReader(bytes.NewReader(small), source))
	return nil, large, done, err
}

// spool copies its source to a temporary file, which done removes.
func spool(source io.Reader) (_ *os.File, done func(), _ error) {
	file, err := os.CreateTemp("", "tollgate-import-")
	if err != nil {
		return nil, func() {}, fmt.Errorf("a large export from a pipe needs a temporary file: %w", err)
	}
	// Where an open file can be removed, not even a crash leaves consumers' ids behind.
	_ = os.Remove(file.Name())
	_, err = io.Copy(file, source)
	return file, func() {
		_ = file.Close()
		_ = os.Remove(file.Name())
	}, err
}

// A largeImport reads an export four times: to find what is in it, to have the server check
// it, to write its groups, and to write its consumers. It holds 16 bytes for each record.
type largeImport struct {
	series
	export exportReader
	shown  progress

	imported adminapi.Imported
	// groups has those of the file, in order.
	groups []recordDigest
	// sent counts the records of the present pass.
	sent int
}

// A recordName is the part of a record that says what it is and refers to.
type recordName struct{ Domain, ID, Group, Warning string }

type recordDigest [16]byte

func digestOfRecord(list, domain, id string) recordDigest {
	sum := sha256.Sum256([]byte(list + "\x00" + domain + "\x00" + id))
	return recordDigest(sum[:])
}

func compareDigests(a, b recordDigest) int { return bytes.Compare(a[:], b[:]) }

// nameOf leaves it to the server to say what is wrong with a record.
func nameOf(record json.RawMessage) (name recordName) {
	_ = json.Unmarshal(record, &name)
	return name
}

func (im *largeImport) importAll(unchecked bool) (adminapi.Imported, error) {
	im.shown.start()
	err := im.survey()
	if err == nil {
		im.query = url.Values{"dry_run": {"true"}, "unchecked": {fmt.Sprint(unchecked)}}
		err = im.sendLists("checked")
	}
	if err != nil {
		return im.imported, fmt.Errorf("nothing was imported: %w", err)
	}

	im.query = url.Values{"unchecked": {"true"}}
	if err := im.run(im.writeAll); err != nil {
		return im.imported, fmt.Errorf("%w\nAt least the first %d of %d records were written, groups first. Import the file again to finish",
			err, im.sent, im.total())
	}
	im.imported.LossEnded = im.last.LossEnded
	return im.imported, nil
}

func (im *largeImport) total() int { return im.imported.Consumers + im.imported.Groups }

// survey counts the records, and fails if one is there twice.
func (im *largeImport) survey() error {
	var all []recordDigest
	err := im.export.each(func(list string, record json.RawMessage) error {
		name := nameOf(record)
		digest := digestOfRecord(list, name.Domain, name.ID)
		all = append(all, digest)
		if list == groupList {
			im.groups = append(im.groups, digest)
		}
		if name.Warning != "" {
			im.imported.Warnings++
		}
		im.shown.show("%d records read", len(all))
		return nil
	})
	if err != nil {
		return err
	}
	im.imported.Groups = len(im.groups)
	im.imported.Consumers = len(all) - len(im.groups)
	slices.SortFunc(im.groups, compareDigests)
	slices.SortFunc(all, compareDigests)
	for i := 1; i < len(all); i++ {
		if all[i] == all[i-1] {
			return im.blameRepeat(all[i])
		}
	}
	return nil
}

func (im *largeImport) blameRepeat(digest recordDigest) error {
	err := im.export.each(func(list string, record json.RawMessage) error {
		name := nameOf(record)
		if digestOfRecord(list, name.Domain, name.ID) == digest {
			return fmt.Errorf("%.80q is among the %s of the file twice", name.ID, list)
		}
		return nil
	})
	if err == nil {
		return errors.New("the file changed while it was read")
	}
	return err
}

func (im *largeImport) writeAll() error {
	if err := im.sendLists("written"); err != nil {
		return err
	}
	return im.sendStep(importStep{}, false)
}

// An importStep is a small export.
type importStep struct {
	Version   int               `json:"version"`
	Groups    []json.RawMessage `json:"groups"`
	Consumers []json.RawMessage `json:"consumers"`
}

func (im *largeImport) sendLists(verb string) error {
	im.sent = 0
	for _, list := range []string{groupList, consumerList} {
		if err := im.sendList(verb, list); err != nil {
			return err
		}
	}
	return nil
}

func (im *largeImport) sendList(verb, wanted string) error {
	if wanted == groupList && len(im.groups) == 0 {
		return nil
	}
	var records []json.RawMessage
	size := 0
	before := im.sent
	send := func() error {
		if err := im.sendStep(im.stepOf(wanted, records), true); err != nil {
			// The server numbers a record within its step.
			return fmt.Errorf("the %s from number %d on: %w", wanted, im.sent-before+1, err)
		}
		im.sent += len(records)
		im.shown.show("%d of %d records %s", im.sent, im.total(), verb)
		records = records[:0]
		size = 0
		return nil
	}
	err := im.export.each(func(list string, record json.RawMessage) error {
		if list != wanted {
			return nil
		}
		records = append(records, record)
		size += len(record)
		if len(records) < recordsPerStep && size < bytesPerStep {
			return nil
		}
		return send()
	})
	if err != nil {
		return err
	}
	return send()
}

func (im *largeImport) stepOf(list string, records []json.RawMessage) importStep {
	if list == groupList {
		return importStep{Groups: records}
	}
	step := importStep{Consumers: records}
	if im.query.Has("dry_run") {
		step.Groups = im.standIns(records)
	}
	return step
}

// standIns returns a record for each group of the file that some consumers are in, since a dry
// run has not written those. A warning has the server take it without a check.
func (im *largeImport) standIns(consumers []json.RawMessage) (groups []json.RawMessage) {
	added := map[recordDigest]bool{}
	for _, record := range consumers {
		name := nameOf(record)
		digest := digestOfRecord(groupList, name.Domain, name.Group)
		_, isInFile := slices.BinarySearchFunc(im.groups, digest, compareDigests)
		if !isInFile || added[digest] {
			continue
		}
		added[digest] = true
		// Marshal cannot fail on texts.
		standIn, _ := json.Marshal(map[string]string{"domain": name.Domain, "id": name.Group, "plan": "any", "warning": "checked earlier"})
		groups = append(groups, standIn)
	}
	return groups
}

func (im *largeImport) sendStep(step importStep, more bool) error {
	step.Version = exportVersion
	body, err := json.Marshal(step)
	if err != nil {
		return err
	}
	return im.send(body, more)
}

// importExport imports a file of any size, or standard input for -.
func (c *client) importExport(cmd *cobra.Command, in *input, path string) (imported adminapi.Imported, _ error) {
	legacy, err := in.legacyEncoding()
	if err != nil {
		return imported, err
	}
	small, large, done, err := openExport(cmd, path)
	defer done()
	if err != nil {
		return imported, err
	}
	if large == nil {
		return c.importWhole(cmd, in, small)
	}
	// The flags are the command's own, so they have these types.
	patience, _ := cmd.Flags().GetDuration("retry-for")
	unchecked, _ := cmd.Flags().GetBool("unchecked")
	im := largeImport{
		series: series{client: c, path: "/v1/policy", patience: patience},
		export: newExportReader(large, legacy),
		shown:  progress{w: cmd.ErrOrStderr()},
	}
	return im.importAll(unchecked)
}

func (c *client) importWhole(cmd *cobra.Command, in *input, file []byte) (imported adminapi.Imported, _ error) {
	body, err := in.decode(file)
	if err != nil {
		return imported, err
	}
	answer, err := c.transfer(http.MethodPost, queryOfFlags(cmd, "unchecked", "retry-for"), body)
	if err != nil {
		return imported, err
	}
	err = json.Unmarshal(answer, &imported)
	return imported, err
}
