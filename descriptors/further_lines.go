package descriptors

// addFurtherLines follows some lines with a mirror. It comes after limits are dropped, so that no
// mirror outlasts its line.
func (b *Bill) addFurtherLines() {
	if !b.mayNeedFurtherLines {
		return
	}
	lines := b.spareLines[:0]
	for i := range b.Lines {
		line := &b.Lines[i]
		lines = append(lines, *line)
		if b.hasKeyAsWritten(line) {
			lines = append(lines, mirrorAsWritten(*line))
		}
		if b.needsLook(line) {
			lines = append(lines, lookBeside(*line))
		}
	}
	b.spareLines = b.Lines
	b.Lines = lines
}
