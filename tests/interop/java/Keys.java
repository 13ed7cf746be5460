import java.nio.file.Files;
import java.nio.file.Path;
import java.security.KeyStore;
import java.security.KeyStore.PrivateKeyEntry;
import java.security.Security;
import java.security.cert.CertificateFactory;
import java.security.cert.X509Certificate;
import java.util.List;
import javax.net.ssl.KeyManagerFactory;
import javax.net.ssl.SSLContext;
import javax.net.ssl.TrustManagerFactory;
import org.bouncycastle.jce.provider.BouncyCastleProvider;
import org.bouncycastle.jsse.provider.BouncyCastleJsseProvider;

/** PKCS#12 files, and Bouncy Castle's TLS with its default versions and suites. */
class Keys {
    static void installBouncyCastle() {
        Security.insertProviderAt(new BouncyCastleProvider(), 1);
        Security.insertProviderAt(new BouncyCastleJsseProvider(), 2);
    }

    /** Without a `module`, it shows no certificate. */
    static SSLContext tls(Call call) throws Exception {
        var trusted = KeyStore.getInstance("JKS");
        trusted.load(null, null);
        for (var ca : certificates(call.path("ca"))) {
            trusted.setCertificateEntry("ca" + trusted.size(), ca);
        }
        var trust = TrustManagerFactory.getInstance("PKIX", "BCJSSE");
        trust.init(trusted);
        var keys = KeyManagerFactory.getInstance("PKIX", "BCJSSE");
        keys.init(call.has("module") ? store(call, "module") : trusted, pin(call));
        var context = SSLContext.getInstance("TLS", "BCJSSE");
        context.init(keys.getKeyManagers(), trust.getTrustManagers(), null);
        return context;
    }

    static PrivateKeyEntry card(Call call) throws Exception {
        var store = store(call, "card");
        var protection = new KeyStore.PasswordProtection(pin(call));
        return (PrivateKeyEntry) store.getEntry(store.aliases().nextElement(), protection);
    }

    static List<X509Certificate> certificates(Path pem) throws Exception {
        try (var file = Files.newInputStream(pem)) {
            return CertificateFactory.getInstance("X.509").generateCertificates(file).stream()
                .map(X509Certificate.class::cast).toList();
        }
    }

    private static KeyStore store(Call call, String name) throws Exception {
        var store = KeyStore.getInstance("PKCS12");
        try (var file = Files.newInputStream(call.path(name))) {
            store.load(file, pin(call));
        }
        return store;
    }

    private static char[] pin(Call call) {
        return call.get("pin").toCharArray();
    }
}
