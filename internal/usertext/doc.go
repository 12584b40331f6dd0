// Package usertext deals with text that people write and read: files as editors save
// them, values of flags, words that are misspelt, and times put into words.
//
// There are two ways to decode a file, which recognise UTF-16 alike. Decode never fails,
// and leaves it to a parser to find fault with the result. DecodeStrictly is for data
// such as consumers' names, where a replaced character would be stored unnoticed, and so
// it refuses what it cannot read exactly.
package usertext
