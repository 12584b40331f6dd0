package config

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"hash"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/tollgate-rls/tollgate/internal/yamlfile"
)

// Load reads the rules at some paths, each a file or a directory. It reads every file in
// and below a directory, whatever its extension, but for hidden files and the leftovers of
// editors. It follows links, but under RatelimitSyntax not those that it finds to directories.
func Load(paths []string, options RuleOptions) (*Rules, error) {
	found, err := readFiles(options, paths...)
	if err != nil {
		return nil, err
	}
	return found.parse(paths, options)
}

// ReadFiles returns the files that Load would read, for Parse to read here or elsewhere.
func ReadFiles(paths []string, options RuleOptions) ([]File, error) {
	found, err := readFiles(options, paths...)
	if err != nil {
		return nil, err
	}
	if err := found.checkWhole(paths, options); err != nil {
		return nil, err
	}
	return found.files, nil
}

// A listing is what was found at the rule paths.
type listing struct {
	files []File
	// visited holds each file and directory, with links resolved.
	visited map[string]bool
	// size is the bytes of all files so far.
	size int64
	hash hash.Hash
	// spending accounts for the files' data. If it is nil, only their hash is kept.
	spending *yamlfile.Spending
	// likeRatelimit is RuleOptions.RatelimitSyntax, under which skipped has a warning for what is left out.
	likeRatelimit bool
	skipped       []error
}

// scanFiles lists the files at some paths without keeping their data.
func scanFiles(options RuleOptions, paths ...string) (*listing, error) {
	return listFiles(nil, options, paths)
}

// readFiles lists the files at some paths with their data.
func readFiles(options RuleOptions, paths ...string) (*listing, error) {
	return listFiles(&yamlfile.Spending{Budget: options.Budget}, options, paths)
}

// listFiles returns a listing even with an error, since a watcher needs its fingerprint.
func listFiles(spending *yamlfile.Spending, options RuleOptions, paths []string) (*listing, error) {
	l := &listing{
		visited:       map[string]bool{},
		hash:          sha256.New(),
		spending:      spending,
		likeRatelimit: options.RatelimitSyntax,
	}
	var faults []error
	for _, path := range paths {
		if options.RatelimitSiblings {
			faults = append(faults, l.visitWithSiblings(path))
		} else {
			faults = append(faults, l.visit(path, true))
		}
	}
	err := errors.Join(faults...)
	// With the error in the hash, a watcher reports it once, and again only if it changes.
	_, _ = fmt.Fprintln(l.hash, err)
	return l, err
}

// A fingerprint stands for the files' names and content, and any faults in reading them.
type fingerprint [sha256.Size]byte

func (l *listing) fingerprint() fingerprint { return fingerprint(l.hash.Sum(nil)) }

// checkWhole refuses a listing that may lack rules.
func (l *listing) checkWhole(paths []string, options RuleOptions) error {
	if l.spending.Err != nil {
		// Some files were only hashed, and would read as empty.
		return l.spending.Err
	}
	if len(l.files) == 0 && !options.RatelimitSyntax {
		// This is usually a missing mount, and accepting it would lift every limit.
		return fmt.Errorf("%s: no rule files here", strings.Join(paths, ", "))
	}
	return nil
}

func (l *listing) parse(paths []string, options RuleOptions) (*Rules, error) {
	if err := l.checkWhole(paths, options); err != nil {
		return nil, err
	}
	// The listing is not used after the parse, so that it keeps no file alive during it.
	skipped := l.skipped
	rules, err := Parse(l.files, options)
	if err != nil {
		return nil, err
	}
	rules.Warnings = append(rules.Warnings, skipped...)
	return rules, nil
}

// visit lists a file or a directory. namedByUser is false for one found in a directory.
func (l *listing) visit(path string, namedByUser bool) error {
	info, err := os.Stat(path)
	if !namedByUser && errors.Is(err, fs.ErrNotExist) {
		// Kubernetes leaves a removed key's link dangling for a moment.
		return nil
	}
	if err != nil {
		return pathFault(path, err)
	}
	// Links can lead to one file twice, or round in a circle.
	if target, err := filepath.EvalSymlinks(path); err == nil {
		if l.visited[target] {
			return nil
		}
		l.visited[target] = true
	}
	if info.IsDir() {
		return l.visitDirectory(path)
	}
	// A user may name a pipe on purpose. One that lies in a directory could block for ever.
	if namedByUser || info.Mode().IsRegular() {
		return l.read(path, info.Size())
	}
	return nil
}

func (l *listing) visitDirectory(path string) error {
	entries, err := os.ReadDir(path)
	if err != nil {
		return pathFault(path, err)
	}
	var faults []error
	for _, entry := range entries {
		faults = append(faults, l.visitEntry(path, entry))
	}
	return errors.Join(faults...)
}

// visitEntry lists something that was found in a directory, unless it is to be left out.
func (l *listing) visitEntry(directory string, entry fs.DirEntry) error {
	path := filepath.Join(directory, entry.Name())
	switch {
	case strings.HasPrefix(entry.Name(), ".."):
		// These are a Kubernetes volume's own, and its other links lead to what they hold.
	case yamlfile.IsLeftover(entry.Name()):
		l.noteSkipped(path, "its name is that of a hidden file or a backup; rename it if it has rules")
	case l.likeRatelimit && entry.Type()&fs.ModeSymlink != 0 && isUnfollowedLink(path):
		l.noteSkipped(path, "like envoyproxy/ratelimit, this follows no link to a directory; link to each file if it has rules")
	default:
		return l.visit(path, false)
	}
	return nil
}

// read adds a file. Its expected size is only a hint, since the file may be changing.
func (l *listing) read(path string, expectedSize int64) error {
	file, err := os.Open(path)
	if err != nil {
		return pathFault(path, err)
	}
	defer file.Close()

	// One byte past the bound is enough to know that it is exceeded.
	most := yamlfile.MaxSize - l.size + 1
	var data bytes.Buffer
	var into io.Writer = l.hash
	if l.spending != nil {
		// After a refusal the file is still hashed, so the fingerprint agrees with a scan's.
		room := int(max(min(expectedSize, most), 0))
		if l.spending.Spend(room) {
			data.Grow(room)
			into = io.MultiWriter(l.hash, &data)
		}
	}
	size, err := io.Copy(into, io.LimitReader(file, most))
	if err != nil {
		return pathFault(path, err)
	}
	l.size += size
	if l.size > yamlfile.MaxSize {
		return fmt.Errorf("%s: the rules exceed the limit of 64 MiB", path)
	}
	_, _ = fmt.Fprintf(l.hash, "%q %d\n", path, size)
	l.files = append(l.files, File{Name: path, Data: data.Bytes()})
	return nil
}

// pathFault words an error as "path: cause", without the name of the system call.
func pathFault(path string, err error) error {
	if cause, ok := errors.AsType[*fs.PathError](err); ok {
		err = cause.Err
	}
	return fmt.Errorf("%s: %w", path, err)
}
