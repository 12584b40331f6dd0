package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"os"
	"os/signal"
	"path/filepath"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/tollgate-rls/tollgate/internal/adminapi"
)

var errBackupStalled = fmt.Errorf("the server sent nothing for %v", transferTimeout)

func newBackup() *cobra.Command {
	c := new(client)
	var mayBePartial bool
	cmd := &cobra.Command{
		Use:   "backup FILE",
		Short: "Save consumers, history, bans and the usage of buckets",
		Long: `Save the consumers, groups, usage history, bans and buckets of a running server.
FILE is replaced only once the whole backup has been written and checked.`,
		Args: needs(1, 1),
		RunE: func(cmd *cobra.Command, args []string) error {
			// An interrupt must not leave the unfinished file behind.
			ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
			defer stop()
			var saved tally
			path, err := backupPath(args[0], mayBePartial)
			if err == nil {
				err = replaceFile(path, func(w io.Writer) (err error) {
					saved, err = c.fetchBackup(ctx, cmd, w)
					return err
				})
			}
			if isRefusal(err, http.StatusConflict) {
				// The flag's name completes the server's sentence.
				err = fmt.Errorf("%w with --partial", err)
			}
			if err != nil {
				return fmt.Errorf("no backup was made: %w", err)
			}
			fmt.Fprintln(cmd.OutOrStdout(), "backed up", saved)
			return nil
		},
	}
	c.addFlags(cmd.Flags())
	cmd.Flags().BoolVar(&mayBePartial, "partial", false, "back up what is left after a loss, to a file that does not exist yet")
	return cmd
}

// backupPath returns the file to replace, which for a link is the one that it leads to.
func backupPath(path string, mustBeNew bool) (string, error) {
	if path == "-" {
		return "", errors.New("a backup goes to a file, and not to standard output")
	}
	info, err := os.Stat(path)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return path, nil
	case err != nil:
		return "", err
	case !info.Mode().IsRegular():
		return "", fmt.Errorf("%s is not a regular file", path)
	case mustBeNew:
		return "", fmt.Errorf("%s exists, and a partial backup replaces no file", path)
	}
	return filepath.EvalSymlinks(path)
}

// replaceFile replaces a file in one step, or leaves it as it was. The new one is for its owner
// alone, since consumers' ids may be API keys.
func replaceFile(path string, write func(io.Writer) error) error {
	folder := filepath.Dir(path)
	file, err := os.CreateTemp(folder, "."+filepath.Base(path)+".partial-")
	if err != nil {
		return err
	}
	err = write(file)
	if err == nil {
		err = file.Sync()
	}
	err = errors.Join(err, file.Close())
	if err == nil {
		err = os.Rename(file.Name(), path)
	}
	if err != nil {
		return errors.Join(err, os.Remove(file.Name()))
	}
	// A rename outlasts a power cut only once its folder is synced, which not every system can do.
	if dir, err := os.Open(folder); err == nil {
		_ = dir.Sync()
		_ = dir.Close()
	}
	return nil
}

// fetchBackup copies a backup to w, and fails unless that is whole.
func (c *client) fetchBackup(ctx context.Context, cmd *cobra.Command, w io.Writer) (tally, error) {
	// There is no limit on the whole, only on the wait for each frame.
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	silence := time.AfterFunc(transferTimeout, func() { cancel(errBackupStalled) })
	defer silence.Stop()

	shown := progress{w: cmd.ErrOrStderr()}
	shown.start()
	body, err := c.open(ctx, http.MethodGet, "/v1/backup?"+queryOfFlags(cmd, "partial").Encode(), nil)
	if err != nil {
		return nil, err
	}
	defer body.Close()
	saved := tally{}
	_, err = adminapi.ReadBackup(io.TeeReader(bufio.NewReader(body), w), func(frame adminapi.Frame) error {
		silence.Reset(transferTimeout)
		saved.add(frame)
		shown.show("%v so far", saved)
		return nil
	})
	return saved, err
}

// A tally counts a backup's records by their kind.
type tally map[adminapi.FrameKind]int

func (t tally) add(frame adminapi.Frame) { t[frame.Kind] += len(frame.Records) }

func (t tally) total() (records int) {
	for _, some := range t {
		records += some
	}
	return records
}

func (t tally) String() string {
	return fmt.Sprintf("%s, %s, %s, %s and %s of history",
		count(t[adminapi.ConsumerFrame], "consumer"),
		count(t[adminapi.GroupFrame], "group"),
		count(t[adminapi.BucketFrame], "bucket"),
		count(t[adminapi.BanFrame], "ban"),
		count(t[adminapi.HistoryFrame], "row"))
}
