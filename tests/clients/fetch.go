// fetch.go URL [FORM]: prints the page, with Go's default client.
package main

import (
	"io"
	"log"
	"net/http"
	"os"
	"strings"
)

func main() {
	method, form := "GET", ""
	if len(os.Args) > 2 {
		method, form = "POST", os.Args[2]
	}
	request, err := http.NewRequest(method, os.Args[1], strings.NewReader(form))
	if err != nil {
		log.Fatal(err)
	}
	request.Header.Set("Referer", os.Args[1])
	request.Header.Set("Content-Type", "application/x-www-form-urlencoded")
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		log.Fatal(err)
	}
	if _, err := io.Copy(os.Stdout, response.Body); err != nil {
		log.Fatal(err)
	}
}
