import java.net.Authenticator;
import java.net.PasswordAuthentication;
import java.net.URI;
import java.net.http.HttpClient;
import java.net.http.HttpRequest;
import java.net.http.HttpResponse;

/** Fetch.java URL [FORM]: prints the page, with Java's HttpClient, as the proxy user in -Djar. */
public class Fetch {
    public static void main(String[] args) throws Exception {
        Authenticator proxyUser = new Authenticator() {
            @Override
            protected PasswordAuthentication getPasswordAuthentication() {
                return new PasswordAuthentication(System.getProperty("jar"), "x".toCharArray());
            }
        };
        HttpClient client = HttpClient.newBuilder()
                .authenticator(proxyUser)
                .followRedirects(HttpClient.Redirect.NORMAL)
                .build();
        HttpRequest.Builder request = HttpRequest.newBuilder(URI.create(args[0])).header("Referer", args[0]);
        if (args.length > 1) {
            request.header("Content-Type", "application/x-www-form-urlencoded")
                    .POST(HttpRequest.BodyPublishers.ofString(args[1]));
        }
        System.out.println(client.send(request.build(), HttpResponse.BodyHandlers.ofString()).body());
    }
}
