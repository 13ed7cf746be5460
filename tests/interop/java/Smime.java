import static java.nio.charset.StandardCharsets.ISO_8859_1;

import java.io.ByteArrayInputStream;
import java.io.ByteArrayOutputStream;
import java.nio.file.Files;
import java.nio.file.Path;
import java.security.cert.X509Certificate;
import java.security.spec.MGF1ParameterSpec;
import java.time.ZonedDateTime;
import java.time.format.DateTimeFormatter;
import java.util.Base64;
import java.util.Collections;
import java.util.Locale;
import java.util.Map;
import javax.crypto.spec.OAEPParameterSpec;
import javax.crypto.spec.PSource;
import javax.mail.internet.InternetHeaders;
import javax.mail.internet.MimeBodyPart;
import org.bouncycastle.asn1.*;
import org.bouncycastle.asn1.cms.Attribute;
import org.bouncycastle.asn1.cms.AttributeTable;
import org.bouncycastle.asn1.cms.IssuerAndSerialNumber;
import org.bouncycastle.asn1.pkcs.PKCSObjectIdentifiers;
import org.bouncycastle.cert.X509CertificateHolder;
import org.bouncycastle.cert.jcajce.JcaX509CertificateHolder;
import org.bouncycastle.cms.*;
import org.bouncycastle.cms.jcajce.*;
import org.bouncycastle.operator.OutputAEADEncryptor;
import org.bouncycastle.operator.jcajce.JcaAlgorithmParametersConverter;

/** The KIM profile of S/MIME by Bouncy Castle's CMS: wrapped, signed, then encrypted, in BER. */
class Smime {
    private static final ASN1ObjectIdentifier RECIPIENT_EMAILS =
        new ASN1ObjectIdentifier("1.2.276.0.76.4.173");
    private static final String[] COPIED = {"Date", "From", "To", "Message-ID"};
    /** OpenKIM writes Expires in German. */
    private static final DateTimeFormatter EXPIRES =
        DateTimeFormatter.ofPattern("EEE, d MMM yyyy HH:mm:ss Z", Locale.GERMANY);

    /** Each of `readers` is an address, a space and the path of its certificate. */
    static Map<String, ?> encrypt(Call call) throws Exception {
        byte[] letter = Files.readAllBytes(call.path("file"));
        byte[] signed = sign(entity("Content-Type: message/rfc822\r\n", letter), call);
        byte[] sealed = seal(entity(smimeHeaders("signed-data", "binary"), signed), call);
        var head = new StringBuilder();
        var inner = new InternetHeaders(new ByteArrayInputStream(letter));
        for (String line : Collections.list(inner.getMatchingHeaderLines(COPIED))) {
            head.append(line).append("\r\n");
        }
        head.append("Subject: KOM-LE-Nachricht\r\nX-KOM-LE-Version: 1.5\r\n")
            .append("X-KIM-Dienstkennung: KIM-Mail;Default;V1.0\r\n")
            .append("Expires: " + EXPIRES.format(ZonedDateTime.now().plusDays(20)) + "\r\n")
            .append(smimeHeaders("authenticated-enveloped-data", "base64"));
        String body = Base64.getMimeEncoder().encodeToString(sealed) + "\r\n";
        Files.write(call.path("into"), entity(head.toString(), body.getBytes(ISO_8859_1)));
        return Map.of();
    }

    /** Gives the serial number of the card whose signature holds. */
    static Map<String, ?> decrypt(Call call) throws Exception {
        var card = Keys.card(call);
        var sealed = new CMSAuthEnvelopedData(body(Files.readAllBytes(call.path("file"))));
        var ours = new JceKeyTransRecipientId((X509Certificate) card.getCertificate());
        var key = new JceKeyTransAuthEnvelopedRecipient(card.getPrivateKey());
        var signed = new CMSSignedData(body(sealed.getRecipientInfos().get(ours).getContent(key)));
        var signer = signed.getSignerInfos().iterator().next();
        X509CertificateHolder author = signed.getCertificates().getMatches(null).iterator().next();
        if (!signer.verify(new JcaSimpleSignerInfoVerifierBuilder().build(author))) {
            throw new CMSException("the signature does not hold");
        }
        Files.write(call.path("into"), body((byte[]) signed.getSignedContent().getContent()));
        return Map.of("signer", author.getSerialNumber());
    }

    private static byte[] sign(byte[] content, Call call) throws Exception {
        var card = Keys.card(call);
        var certificate = (X509Certificate) card.getCertificate();
        var generator = new CMSSignedDataGenerator();
        generator.addCertificate(new JcaX509CertificateHolder(certificate));
        generator.addSignerInfoGenerator(new JcaSimpleSignerInfoGeneratorBuilder()
            .build("SHA256withRSAandMGF1", card.getPrivateKey(), certificate));
        return generator.generate(new CMSProcessableByteArray(content), true).getEncoded();
    }

    private static byte[] seal(byte[] content, Call call) throws Exception {
        var oaep = new JcaAlgorithmParametersConverter().getAlgorithmIdentifier(
            PKCSObjectIdentifiers.id_RSAES_OAEP, new OAEPParameterSpec(
                "SHA-256", "MGF1", MGF1ParameterSpec.SHA256, PSource.PSpecified.DEFAULT));
        var generator = new CMSAuthEnvelopedDataGenerator();
        var addresses = new ASN1EncodableVector();
        for (String reader : call.all("readers")) {
            String[] pair = reader.split(" ", 2);
            var certificate = Keys.certificates(Path.of(pair[1])).get(0);
            var parsed = new JcaX509CertificateHolder(certificate).toASN1Structure();
            generator.addRecipientInfoGenerator(
                new JceKeyTransRecipientInfoGenerator(certificate, oaep));
            addresses.add(new DERSequence(new ASN1Encodable[] {
                new DERIA5String(pair[0]), new IssuerAndSerialNumber(parsed)}));
        }
        generator.setUnauthenticatedAttributeGenerator(new SimpleAttributeTableGenerator(
            new AttributeTable(new Attribute(RECIPIENT_EMAILS, new DERSet(addresses)))));
        var cipher = new JceCMSContentEncryptorBuilder(CMSAlgorithm.AES256_GCM).build();
        return generator.generate(new CMSProcessableByteArray(content), (OutputAEADEncryptor) cipher)
            .getEncoded();
    }

    private static String smimeHeaders(String type, String encoding) {
        return "MIME-Version: 1.0\r\nContent-Type: application/pkcs7-mime; \r\n\tsmime-type=" + type
            + "; name=smime.p7m\r\nContent-Transfer-Encoding: " + encoding
            + "\r\nContent-Disposition: attachment; filename=smime.p7m\r\n";
    }

    private static byte[] entity(String headers, byte[] body) {
        var entity = new ByteArrayOutputStream();
        entity.writeBytes((headers + "\r\n").getBytes(ISO_8859_1));
        entity.writeBytes(body);
        return entity.toByteArray();
    }

    private static byte[] body(byte[] entity) throws Exception {
        return new MimeBodyPart(new ByteArrayInputStream(entity)).getInputStream().readAllBytes();
    }
}
