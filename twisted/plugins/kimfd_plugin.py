from twisted.application.service import ServiceMaker

kimfd = ServiceMaker("kimfd", "kimfd.tap", "A KIM provider (Fachdienst), or its sandbox.", "kimfd")
