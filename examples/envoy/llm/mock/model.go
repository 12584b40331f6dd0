package main

import (
	"encoding/json"
	"fmt"
	"net/http"
	"strings"
	"time"
)

// answer is all that the model ever says. Each word, here and in a prompt, is one token.
const answer = "This is only a mock of a real language model."

// A request is the part of OpenAI's chat API that the mock reads.
type request struct {
	Messages []struct {
		Content string `json:"content"`
	} `json:"messages"`
	Stream        bool `json:"stream"`
	StreamOptions struct {
		IncludeUsage bool `json:"include_usage"`
	} `json:"stream_options"`
}

func (r *request) usage() string {
	prompt := 0
	for _, message := range r.Messages {
		prompt += len(strings.Fields(message.Content))
	}
	completion := len(strings.Fields(answer))
	return fmt.Sprintf(`{"prompt_tokens": %d, "completion_tokens": %d, "total_tokens": %d}`, prompt, completion, prompt+completion)
}

func serveCompletion(w http.ResponseWriter, r *http.Request) {
	var chat request
	if err := json.NewDecoder(r.Body).Decode(&chat); err != nil {
		http.Error(w, err.Error(), http.StatusBadRequest)
		return
	}
	if chat.Stream {
		stream(w, r, &chat)
		return
	}
	w.Header().Set("Content-Type", "application/json; charset=utf-8")
	fmt.Fprintf(w, `{"choices": [{"message": {"role": "assistant", "content": %q}}], "usage": %s}`+"\n", answer, chat.usage())
}

// stream sends a word at a time. A header such as "X-Mock-Pause: 1s" slows it down.
func stream(w http.ResponseWriter, r *http.Request, chat *request) {
	pause, _ := time.ParseDuration(r.Header.Get("X-Mock-Pause"))
	w.Header().Set("Content-Type", "text/event-stream")
	for word := range strings.SplitAfterSeq(answer, " ") {
		fmt.Fprintf(w, "data: {\"choices\": [{\"delta\": {\"content\": %q}}], \"usage\": null}\n\n", word)
		if http.NewResponseController(w).Flush() != nil {
			return
		}
		select {
		case <-time.After(pause):
		case <-r.Context().Done():
			return
		}
	}
	// Like OpenAI's, a stream says what it used only if it is asked to.
	if chat.StreamOptions.IncludeUsage {
		fmt.Fprintf(w, "data: {\"choices\": [], \"usage\": %s}\n\n", chat.usage())
	}
	fmt.Fprint(w, "data: [DONE]\n\n")
}
