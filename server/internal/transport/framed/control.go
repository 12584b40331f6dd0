package framed

import "golang.org/x/net/http2"

// onControl handles any frame that is not part of a request. One of an unknown type is ignored,
// as the protocol asks. So is a GOAWAY, since this end opens no streams.
func (c *connection) onControl(frame http2.Frame) error {
	c.mu.Lock()
	defer c.mu.Unlock()

	// A frame for a stream that has ended may have been on its way, and is harmless. One for a
	// stream that has yet to be opened is a fault.
	id := frame.Header().StreamID
	unopened := id > c.lastStream

	switch f := frame.(type) {
	case *http2.SettingsFrame:
		return c.onSettings(f)
	case *http2.PingFrame:
		c.onPing(f)
	case *http2.WindowUpdateFrame:
		if unopened {
			return errProtocol
		}
		if id == 0 {
			return c.widenConnection(int64(f.Increment))
		}
		return c.widenStream(id, int64(f.Increment))
	case *http2.RSTStreamFrame:
		if unopened {
			return errProtocol
		}
		c.onReset(id, f.ErrCode)
	case *http2.PriorityFrame:
		// Priorities are ignored, but a stream that depends on itself is still a fault.
		if f.StreamDep == id {
			return http2.StreamError{StreamID: id, Code: http2.ErrCodeProtocol}
		}
	case *http2.PushPromiseFrame:
		// Only a server may push.
		return errProtocol
	}
	return nil
}

func (c *connection) onPing(f *http2.PingFrame) {
	if !f.IsAck() {
		c.writeFrame(http2.FramePing, http2.FlagPingAck, 0, f.Data[:])
		return
	}
	switch f.Data {
	case drainPing:
		// Frames arrive in order, so every stream that was opened before the warning has now come.
		c.leave()
	case timingPing:
		c.onTimingAck()
	}
}

func (c *connection) onSettings(f *http2.SettingsFrame) error {
	if f.IsAck() {
		return nil
	}
	before := c.streamWindow
	err := f.ForeachSetting(func(setting http2.Setting) error {
		// A stream keeps only its difference from this, so the open ones move with it.
		if setting.ID == http2.SettingInitialWindowSize {
			c.streamWindow = int64(setting.Val)
		}
		return setting.Valid()
	})
	if err != nil {
		return err
	}
	c.writeFrame(http2.FrameSettings, http2.FlagSettingsAck, 0, nil)
	if c.streamWindow > before {
		c.sendBlocked()
	}
	return nil
}

// widenConnection takes the client's leave to send more data, on any stream.
func (c *connection) widenConnection(more int64) error {
	wasUsedUp := c.window <= 0
	c.window += more
	if c.window > maxWindow {
		return http2.ConnectionError(http2.ErrCodeFlowControl)
	}
	// Otherwise the blocked streams are waiting for their own windows, and this frees none.
	if wasUsedUp {
		c.sendBlocked()
	}
	return nil
}

// widenStream takes the client's leave to send more data on one stream.
func (c *connection) widenStream(id uint32, more int64) error {
	st := c.streams[id]
	if st == nil {
		return nil
	}
	st.credit += more
	if c.streamWindow+st.credit > maxWindow {
		return st.fault(http2.ErrCodeFlowControl)
	}
	c.resume(st)
	return nil
}
