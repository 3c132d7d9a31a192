import java.net.URI;
import java.net.http.HttpClient;
import java.net.http.HttpRequest;
import java.net.http.HttpResponse;

/** Plain.java client|url URL: prints the page, with one of Java's two clients as it comes. */
public class Plain {
    public static void main(String[] args) throws Exception {
        URI url = URI.create(args[1]);
        if (args[0].equals("url")) {
            url.toURL().openStream().transferTo(System.out);
        } else {
            HttpRequest request = HttpRequest.newBuilder(url).build();
            System.out.print(HttpClient.newHttpClient().send(request, HttpResponse.BodyHandlers.ofString()).body());
        }
        System.out.flush();
    }
}
