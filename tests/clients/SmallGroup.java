import java.io.IOException;
import java.net.InetAddress;
import java.security.Security;
import javax.net.ssl.SSLServerSocket;
import javax.net.ssl.SSLServerSocketFactory;
import javax.net.ssl.SSLSocket;

/**
 * SmallGroup PORT: a server that prefers DHE with a group of 768 bits, which OpenSSL will not serve.
 * Each response's body is the name of its cipher suite.
 */
public final class SmallGroup {
    private SmallGroup() {}

    public static void main(String[] arguments) throws IOException {
        Security.setProperty("jdk.tls.disabledAlgorithms", "");
        System.setProperty("jdk.tls.ephemeralDHKeySize", "legacy");
        var factory = SSLServerSocketFactory.getDefault();
        int port = Integer.parseInt(arguments[0]);
        var server = (SSLServerSocket) factory.createServerSocket(port, 9, InetAddress.getLoopbackAddress());
        server.setEnabledProtocols(new String[] {"TLSv1.2"});
        server.setEnabledCipherSuites(
                new String[] {"TLS_DHE_RSA_WITH_AES_128_CBC_SHA", "TLS_RSA_WITH_AES_128_CBC_SHA"});
        while (true) {
            try (var client = (SSLSocket) server.accept()) {
                client.getInputStream().read(new byte[9999]);
                String response = "HTTP/1.0 200 OK\r\n\r\n" + client.getSession().getCipherSuite();
                client.getOutputStream().write(response.getBytes());
            } catch (IOException refused) {
                System.err.println(refused);
            }
        }
    }
}
