// Package usertext deals with text that people write and read: files as editors save
// them, values of flags, words that are misspelt, and times put into words.
package usertext
