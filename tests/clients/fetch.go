// fetch.go URLS [FORM]: prints each page, with Go's default client. Spaces part the URLs.
package main

import (
	"io"
	"log"
	"net/http"
	"os"
	"strings"
)

func main() {
	for _, url := range strings.Fields(os.Args[1]) {
		fetch(url)
	}
}

func fetch(url string) {
	method, form := "GET", ""
	if len(os.Args) > 2 {
		method, form = "POST", os.Args[2]
	}
	request, err := http.NewRequest(method, url, strings.NewReader(form))
	if err != nil {
		log.Fatal(err)
	}
	request.Header.Set("Referer", url)
	request.Header.Set("Content-Type", "application/x-www-form-urlencoded")
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		log.Fatal(err)
	}
	if _, err := io.Copy(os.Stdout, response.Body); err != nil {
		log.Fatal(err)
	}
}
