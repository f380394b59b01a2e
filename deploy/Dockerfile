# Build it with deploy/build-image, which lays out root/ around a static binary.
FROM scratch
COPY root/ /
USER 65532:65532
EXPOSE 7400/udp
ENTRYPOINT ["/usr/local/bin/dsm"]
CMD ["node", "--config", "/etc/dsm/node.toml"]
